//! `--config FILE`. Its values become the flags' defaults, so flags and variables win over them.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, anyhow, bail};
use clap::{Arg, Command};
use toml::Value;

const FILE_BYTES_MAX: u64 = 1 << 20;

/// A flag's id, and its values as they would be typed.
type FlagDefault = (String, Vec<String>);

/// The command line's definition, with the file's values as the defaults of `serve`.
pub fn as_defaults(path: &Path, root: Command) -> anyhow::Result<Command> {
    let serve = root
        .find_subcommand("serve")
        .context("there is no serve command")?;
    let defaults = read(path)
        .and_then(|table| defaults(table, serve))
        .with_context(|| format!("in {}", path.display()))?;

    Ok(root.mut_subcommand("serve", |mut serve| {
        for (id, values) in defaults {
            serve = serve.mut_arg(id, |flag| flag.default_values(values));
        }
        serve
    }))
}

pub(super) fn read(path: &Path) -> anyhow::Result<toml::Table> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?
        .take(FILE_BYTES_MAX + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > FILE_BYTES_MAX {
        bail!("the file is larger than {FILE_BYTES_MAX} bytes");
    }

    let text = quorate_http::text::decode(&bytes, None)
        .map_err(|problem| anyhow!("the file {problem}"))?;
    text.parse().map_err(|error: toml::de::Error| {
        let offset = error.span().map_or(0, |span| span.start);
        let before = &text[..text.floor_char_boundary(offset)];
        let (line, column) = quorate_http::text::line_and_column(before);
        anyhow!(
            "line {line}, column {column} is not valid TOML: {}",
            error.message()
        )
    })
}

fn defaults(table: toml::Table, serve: &Command) -> anyhow::Result<Vec<FlagDefault>> {
    let mut defaults: Vec<FlagDefault> = Vec::new();
    for (key, value) in table {
        let id = key.replace('-', "_");
        let is_its_flag = |flag: &&Arg| flag.get_id() == &id && id != "config";
        let Some(flag) = serve.get_arguments().find(is_its_flag) else {
            bail!(
                "unknown key {key:?}; the keys are the flags of `quorate serve --help`, \
                 at the top level"
            );
        };
        if defaults.iter().any(|(known, _)| *known == id) {
            bail!("the key {key:?} is given twice");
        }

        let values = as_arguments(value, flag).with_context(|| format!("the key {key:?}"))?;
        defaults.push((id, values));
    }
    Ok(defaults)
}

/// The value as it would be typed after the flag, checked as it would be there.
fn as_arguments(value: Value, flag: &Arg) -> anyhow::Result<Vec<String>> {
    let values = match (value, flag.get_value_delimiter()) {
        (Value::Array(items), Some(_)) => {
            items.into_iter().map(scalar).collect::<Result<_, _>>()?
        }
        (Value::Table(items), Some(_)) => items
            .into_iter()
            .map(|(key, value)| scalar(value).map(|value| format!("{key}={value}")))
            .collect::<Result<_, _>>()?,
        (value, Some(delimiter)) => scalar(value)?
            .split(delimiter)
            .filter(|item| !item.is_empty())
            .map(str::to_owned)
            .collect(),
        (value, None) => vec![scalar(value)?],
    };

    for value in &values {
        check(value, flag)?;
    }
    Ok(values)
}

fn scalar(value: Value) -> anyhow::Result<String> {
    match value {
        Value::String(text) => Ok(text),
        Value::Integer(number) => Ok(number.to_string()),
        Value::Float(number) => Ok(number.to_string()),
        Value::Boolean(switch) => Ok(switch.to_string()),
        other => bail!("a value of type {} is not allowed here", other.type_str()),
    }
}

/// clap runs a flag's parser only as part of a command, so this makes one with just that flag.
fn check(value: &str, flag: &Arg) -> anyhow::Result<()> {
    let probe = Arg::new("value")
        .long("value")
        .value_parser(flag.get_value_parser().clone())
        .ignore_case(flag.is_ignore_case_set());
    let command = Command::new("probe").arg(probe);
    let Err(error) = command.try_get_matches_from(["probe", &format!("--value={value}")]) else {
        return Ok(());
    };

    if let Some(cause) = std::error::Error::source(&error) {
        bail!("{value:?} is not valid: {cause}");
    }
    let choices = flag.get_possible_values();
    let names: Vec<_> = choices.iter().map(|choice| choice.get_name()).collect();
    bail!("{value:?} is not valid: give one of {}", names.join(", "))
}

//! `--config FILE`. Its values become the flags' defaults, so flags and variables win over them.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, anyhow, bail};
use clap::{Arg, Command};
use toml::Value;

const FILE_BYTES_MAX: u64 = 1 << 20;

pub fn as_defaults(path: &Path, root: Command) -> anyhow::Result<Command> {
    let serve = root
        .find_subcommand("serve")
        .context("there is no serve command")?;
    let defaults = read(path)
        .and_then(|table| defaults(table, serve))
        .with_context(|| format!("in {}", path.display()))?;
    Ok(root.mut_subcommand("serve", |serve| {
        defaults.into_iter().fold(serve, |serve, (id, values)| {
            serve.mut_arg(id, |flag| flag.default_values(values))
        })
    }))
}

fn read(path: &Path) -> anyhow::Result<toml::Table> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?
        .take(FILE_BYTES_MAX + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > FILE_BYTES_MAX {
        bail!("the file is larger than {FILE_BYTES_MAX} bytes");
    }
    let text =
        quorate_rest::decode_text(&bytes, None).map_err(|problem| anyhow!("the file {problem}"))?;
    text.parse().map_err(|error: toml::de::Error| {
        let (line, column) = quorate_rest::line_and_column(
            &text[..text.floor_char_boundary(error.span().map_or(0, |span| span.start))],
        );
        anyhow!(
            "line {line}, column {column} is not valid TOML: {}",
            error.message()
        )
    })
}

fn defaults(table: toml::Table, serve: &Command) -> anyhow::Result<Vec<(String, Vec<String>)>> {
    let mut defaults: Vec<(String, Vec<String>)> = Vec::new();
    for (key, value) in table {
        let id = key.replace('-', "_");
        let Some(flag) = serve
            .get_arguments()
            .find(|flag| flag.get_id() == &id && id != "config")
        else {
            bail!(
                "unknown key {key:?}; the keys are the flags of `quorate serve --help`, at the top level"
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
    let scalar = |value: Value| match value {
        Value::String(text) => Ok(text),
        Value::Integer(number) => Ok(number.to_string()),
        Value::Float(number) => Ok(number.to_string()),
        Value::Boolean(switch) => Ok(switch.to_string()),
        other => Err(anyhow!(
            "a value of type {} is not allowed here",
            other.type_str()
        )),
    };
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
    let probe = Arg::new("value")
        .long("value")
        .value_parser(flag.get_value_parser().clone())
        .ignore_case(flag.is_ignore_case_set());
    for value in &values {
        if let Err(error) = Command::new("probe")
            .arg(probe.clone())
            .try_get_matches_from(["probe", &format!("--value={value}")])
        {
            let choices: Vec<_> = flag
                .get_possible_values()
                .iter()
                .map(|choice| choice.get_name().to_owned())
                .collect();
            let cause = std::error::Error::source(&error).map_or_else(
                || format!("give one of {}", choices.join(", ")),
                ToString::to_string,
            );
            bail!("{value:?} is not valid: {cause}");
        }
    }
    Ok(values)
}

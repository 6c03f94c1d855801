//! The server's log, on standard error.

use std::io::IsTerminal;

use clap::{Args, ValueEnum};
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

/// Past this, lines are dropped: a reader of the log that stalls must not stall the node.
const BUFFERED_LINES_MAX: usize = 8192;
/// These report every lost packet. What matters of it is logged once, by the cluster crate.
const QUIET_LIBRARIES: &str = "openraft=off,h2=off,tower=off,hyper_util=off,reqwest=off,tonic=off";

#[derive(Debug, Args)]
#[command(next_help_heading = "Log")]
pub struct LogSettings {
    /// error, warn, info, debug or trace, and then any levels by module, as in info,openraft=debug
    #[arg(long, value_name = "FILTER", default_value = "info", value_parser = check_filter)]
    pub log_level: String,
    /// Lines for people, or one JSON object a line
    #[arg(
        long,
        value_name = "FORMAT",
        default_value = "text",
        ignore_case = true
    )]
    log_format: LogFormat,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

fn check_filter(text: &str) -> Result<String, String> {
    // A bare word would pass as a module's name, and silence everything else.
    let is_bare_word = |part: &&str| !part.contains('=') && part.parse::<LevelFilter>().is_err();
    if let Some(word) = text.split(',').find(is_bare_word) {
        return Err(format!(
            "{word:?} is not one of error, warn, info, debug, trace and off"
        ));
    }

    EnvFilter::try_new(text)
        .map(|_| text.to_owned())
        .map_err(|error| error.to_string())
}

/// Dropping the guard writes out what is buffered.
pub fn start(settings: &LogSettings) -> WorkerGuard {
    let (writer, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(BUFFERED_LINES_MAX)
        .finish(std::io::stderr());

    // The audit log is written at any level.
    let filter = format!("{QUIET_LIBRARIES},audit=info,{}", settings.log_level);
    let has_colour = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let subscriber = tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(filter))
        .with_ansi(has_colour)
        .with_target(false)
        .with_writer(writer);

    match settings.log_format {
        LogFormat::Text => subscriber.init(),
        LogFormat::Json => subscriber
            .with_ansi(false)
            .json()
            .flatten_event(true)
            .init(),
    }
    guard
}

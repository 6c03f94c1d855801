//! The API's settings. The doc comments of flags are the command line's help.

use clap::Args;

#[derive(Debug, Clone, Args)]
#[group(skip)]
#[command(next_help_heading = "SQS")]
pub struct Settings {
    /// Serve only the REST API, and not Amazon SQS's
    #[arg(long)]
    pub no_sqs: bool,
}

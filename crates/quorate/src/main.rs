//! The `quorate` binary: the server, and the tools for using and running it.
//!
//! `main` parses the command line, builds a runtime that suits the command, and runs it. An error
//! is one line on standard error, and the exit code tells a usage error from a failure.
//!
//! In reading order:
//! - `cli`: the list of commands.
//! - `server/`: `quorate serve`.
//! - `commands/`: the other commands, one to a file or folder.
//! - `bench/`: `quorate bench`.
//! - `remote`, `replies`, `values`, `output`, `signals`, `open_files` and `version`: what those share.

mod allocator;
mod bench;
mod cli;
mod commands;
mod export_line;
mod open_files;
mod output;
mod remote;
mod replies;
mod server;
mod signals;
mod values;
mod version;

use std::ffi::OsString;
use std::io::Write;

use cli::Command;
use commands::work::supervisor;
use tokio::runtime::{Builder, Runtime};

const EXIT_FAILURE: i32 = 1;
const EXIT_USAGE: i32 = 2;

fn main() {
    allocator::configure();
    // This comes before the settings are read, so that not even a starting node dies of it.
    if std::env::args_os()
        .nth(1)
        .is_some_and(|word| word == "serve")
    {
        signals::survive_hangups();
    }

    let ran = match supervisor::command_to_supervise() {
        Some(job) => Ok(supervise(&job)),
        None => cli::parse().map(run),
    };
    let code = match ran {
        Ok(Ok(())) => 0,
        // The reader has all that it wants, as with `| head`.
        Ok(Err(error)) if error.is::<output::ReaderGone>() => 0,
        Ok(Err(error)) if error.is::<server::Mistake>() => report(&error, EXIT_USAGE),
        Ok(Err(error)) => report(&error, EXIT_FAILURE),
        Err(error) => report(&error, EXIT_USAGE),
    };

    std::io::stdout().flush().ok();
    // A normal exit would run RocksDB's static destructors under its threads, which can crash.
    signal_hook::low_level::exit(code)
}

/// Prints the error with its causes, and passes on the exit code.
fn report(error: &anyhow::Error, code: i32) -> i32 {
    if let Some(output::ExitStatus(code)) = error.downcast_ref() {
        return *code;
    }
    output::note(format_args!("{error:#}"));
    code
}

fn run(command: Command) -> anyhow::Result<()> {
    let runtime = runtime_for(&command)?;
    let result = runtime.block_on(dispatch(command));

    // Dropping it would wait for threads that only the exit will end.
    std::mem::forget(runtime);
    result
}

/// `quorate work` starts this binary again for each job, to watch over it.
fn supervise(job: &[OsString]) -> anyhow::Result<()> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(supervisor::run(job))
}

async fn dispatch(command: Command) -> anyhow::Result<()> {
    if let Some(remote) = command.project_remote() {
        remote.check_project().await?;
    }

    match command {
        Command::Serve(settings) => server::run(*settings).await,
        Command::Queue(command) => commands::queue::run(command).await,
        Command::Post(arguments) => commands::post::run(arguments).await,
        Command::Work(arguments) => commands::work::run(arguments).await,
        Command::Subscription(command) => commands::subscription::run(command).await,
        Command::Project(command) => commands::project::run(command).await,
        Command::Ready(remote) => commands::ready::run(&remote).await,
        Command::Cluster(command) => commands::cluster::run(command).await,
        Command::Token(command) => commands::token::run(command).await,
        Command::Certs(arguments) => commands::certs::run(arguments),
        Command::Secret => commands::secret::run(),
        Command::Backup(arguments) => commands::backup::run(arguments).await,
        Command::Restore(arguments) => commands::restore::run(&arguments),
        Command::Bench(arguments) => bench::run(arguments).await,
        Command::Completions { shell } => commands::completions::run(shell, cli::definition()),
    }
}

fn runtime_for(command: &Command) -> std::io::Result<Runtime> {
    // The log and the state have threads of their own, and a worker that shares their core only
    // costs wake-ups.
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let spare_cores = (cores - 1).max(1);
    let threads = match command {
        Command::Serve(settings) => settings.threads.map_or(spare_cores, usize::from),
        Command::Bench(_) => spare_cores,
        _ => 1,
    };

    // One worker needs no scheduler, and one that runs its tasks strictly in turn gathers larger
    // batches. The other commands may block the main thread, so they keep a worker beside it.
    if threads == 1 && matches!(command, Command::Serve(_) | Command::Bench(_)) {
        Builder::new_current_thread().enable_all().build()
    } else {
        Builder::new_multi_thread()
            .worker_threads(threads)
            .enable_all()
            .build()
    }
}

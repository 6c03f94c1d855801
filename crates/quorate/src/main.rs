//! The `quorate` binary: the server, and the tools for using and running it.

mod backup;
mod bench;
mod cli;
mod cluster;
mod config_file;
mod credentials;
mod logging;
mod open_files;
mod output;
mod post;
mod queues;
mod remote;
mod security;
mod serve;
mod serve_settings;
mod signals;
mod subscriptions;
mod tasks;
mod work;

use std::io::Write;

use cli::Command;
use tokio::runtime::Builder;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const EXIT_FAILURE: i32 = 1;
const EXIT_USAGE: i32 = 2;

fn main() {
    let (result, code_on_error) = match cli::parse() {
        Ok(command) => (run(command), EXIT_FAILURE),
        Err(error) => (Err(error), EXIT_USAGE),
    };
    let code = match result {
        Ok(()) => 0,
        // The reader has all that it wants, as with `| head`.
        Err(error) if error.downcast_ref::<output::ReaderGone>().is_some() => 0,
        Err(error) => {
            output::note(format_args!("{error:#}"));
            code_on_error
        }
    };
    std::io::stdout().flush().ok();
    // A normal exit would run RocksDB's static destructors under its threads, which can crash.
    signal_hook::low_level::exit(code)
}

fn run(command: Command) -> anyhow::Result<()> {
    // The log and the state have threads of their own, and a worker that shares their core only
    // costs wake-ups.
    let spare_cores =
        std::thread::available_parallelism().map_or(1, |cores| (cores.get() - 1).max(1));
    let threads = match &command {
        Command::Serve(settings) => settings.threads.map_or(spare_cores, usize::from),
        Command::Bench(_) => spare_cores,
        _ => 1,
    };
    // One worker needs no scheduler, and one that runs its tasks strictly in turn gathers larger
    // batches. The other commands may block the main thread, so they keep a worker beside it.
    let runtime = if threads == 1 && matches!(command, Command::Serve(_) | Command::Bench(_)) {
        Builder::new_current_thread().enable_all().build()?
    } else {
        Builder::new_multi_thread()
            .worker_threads(threads)
            .enable_all()
            .build()?
    };
    let result = runtime.block_on(async {
        match command {
            Command::Serve(settings) => serve::run(*settings).await,
            Command::Bench(arguments) => bench::run(arguments).await,
            Command::Cluster(command) => cluster::run(command).await,
            Command::Queue(command) => queues::run(command).await,
            Command::Post(arguments) => post::run(arguments).await,
            Command::Work(arguments) => work::run(arguments).await,
            Command::Subscription(command) => subscriptions::run(command).await,
            Command::Ready(remote) => cluster::ready(&remote).await,
            Command::Completions { shell } => cli::print_completions(shell),
            Command::Token(command) => credentials::token(command).await,
            Command::Certs(arguments) => credentials::certs(arguments),
            Command::Secret => credentials::secret(),
            Command::Backup(arguments) => backup::backup(arguments).await,
            Command::Restore(arguments) => backup::restore(&arguments),
        }
    });
    // Dropping it would wait for threads that only the exit will end.
    std::mem::forget(runtime);
    result
}

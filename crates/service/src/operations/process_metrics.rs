//! The series that Prometheus's own clients give of their process. They come from Linux's /proc,
//! and are left out where there is none.

use std::fs;

/// The unit of times in /proc. It is the same on every architecture that Rust builds Linux for.
const TICKS_PER_SECOND: f64 = 100.0;

/// Fields of /proc/self/stat, numbered as in proc(5).
const USER_TICKS: usize = 14;
const SYSTEM_TICKS: usize = 15;
const START_TICKS: usize = 22;

/// The name after `process_`, the help and the value of each.
pub(super) fn read() -> [(&'static str, &'static str, Option<f64>); 7] {
    let file = |path| fs::read_to_string(path).unwrap_or_default();
    let stat = file("/proc/self/stat");
    let status = file("/proc/self/status");

    let seconds = |field| stat_field(&stat, field).map(|ticks| ticks / TICKS_PER_SECOND);
    let sum = |first: Option<f64>, second: Option<f64>| Some(first? + second?);
    let bytes = |label| number_after(&status, label).map(|kib| kib * 1024.0);
    let boot_time_s = number_after(&file("/proc/stat"), "btime");
    [
        (
            "cpu_seconds_total",
            "User and system CPU time.",
            sum(seconds(USER_TICKS), seconds(SYSTEM_TICKS)),
        ),
        ("resident_memory_bytes", "Resident memory.", bytes("VmRSS:")),
        ("virtual_memory_bytes", "Virtual memory.", bytes("VmSize:")),
        ("open_fds", "Open file descriptors.", open_files()),
        (
            "max_fds",
            "The limit on open file descriptors.",
            number_after(&file("/proc/self/limits"), "Max open files"),
        ),
        ("threads", "Threads.", number_after(&status, "Threads:")),
        (
            "start_time_seconds",
            "When the process started, in Unix time.",
            sum(boot_time_s, seconds(START_TICKS)),
        ),
    ]
}

fn stat_field(stat: &str, number: usize) -> Option<f64> {
    // The second field is the program's name in brackets, and can have spaces.
    let (_, from_third) = stat.rsplit_once(')')?;
    from_third.split_whitespace().nth(number - 3)?.parse().ok()
}

/// The first number on the line that begins with `label`.
fn number_after(text: &str, label: &str) -> Option<f64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(label))?;
    rest.split_whitespace().next()?.parse().ok()
}

fn open_files() -> Option<f64> {
    const DIRECTORY: &str = "/proc/self/fd";
    // From Linux 6.2 on its size is the count, which saves listing every connection.
    match fs::metadata(DIRECTORY).ok()?.len() {
        0 => Some(fs::read_dir(DIRECTORY).ok()?.count() as f64),
        count => Some(count as f64),
    }
}

//! A cap on the memory of a process.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

pub const MB: u64 = 1_000_000;
pub const MEMORY_CAP_BYTES: u64 = 512 * MB;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(20);

/// Kills a process once its peak resident size passes [`MEMORY_CAP_BYTES`], for as long as this is
/// kept.
///
/// The kernel keeps the peak, so a spike between two samples is not missed. Unlike a cgroup, this
/// needs no privilege and does not count the page cache.
pub struct MemoryCap(Arc<Watched>);

struct Watched {
    pid: Pid,
    /// Kept open, because it then never describes a later process with the same pid.
    status: File,
    peak_bytes: AtomicU64,
}

impl MemoryCap {
    pub fn watch(pid: u32) -> io::Result<Self> {
        let status = File::open(format!("/proc/{pid}/status"))?;
        let pid = Pid::from_raw(pid as i32).ok_or(io::ErrorKind::InvalidInput)?;
        let watched = Arc::new(Watched {
            pid,
            status,
            peak_bytes: AtomicU64::new(0),
        });
        watched.sample().ok_or_else(|| {
            io::Error::other("the process has no peak resident size; it may have ended")
        })?;

        let weak = Arc::downgrade(&watched);
        std::thread::spawn(move || {
            let sample = || weak.upgrade()?.sample();
            while sample().is_some() {
                std::thread::sleep(SAMPLE_INTERVAL);
            }
        });
        Ok(Self(watched))
    }

    /// The peak so far. For a process that has ended, the last that was seen.
    pub fn peak_bytes(&self) -> u64 {
        self.0.sample();
        self.0.peak_bytes.load(Relaxed)
    }

    /// Whether the process has passed the cap, and so has been killed.
    pub fn is_exceeded(&self) -> bool {
        self.peak_bytes() > MEMORY_CAP_BYTES
    }
}

impl Watched {
    /// `None` once the process has ended.
    fn sample(&self) -> Option<()> {
        let mut buffer = [0; 4096];
        let length = self.status.read_at(&mut buffer, 0).ok()?;
        let status = String::from_utf8_lossy(&buffer[..length]);
        let (_, rest) = status.split_once("VmHWM:")?;
        let kibibytes: u64 = rest.split_whitespace().next()?.parse().ok()?;
        let bytes = kibibytes * 1024;

        self.peak_bytes.fetch_max(bytes, Relaxed);
        if bytes > MEMORY_CAP_BYTES {
            kill_process(self.pid, Signal::KILL).ok();
        }
        Some(())
    }
}

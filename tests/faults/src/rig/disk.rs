//! A node's disk: ext4 on a loop-mounted image. The image holds only what has left the page cache.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::bail;
use rustix::fs::{FallocateFlags, fallocate, major, minor, statvfs};
use rustix::io::Errno;

use super::sandbox::SCRATCH;
use super::system::system;
use crate::history::NodeId;

/// The file system writes as little as it may unasked, so that a missing fsync costs data.
const MOUNT_OPTIONS: &str = "loop,commit=600,noauto_da_alloc,noinit_itable";

pub struct Disk {
    image: String,
    mount_point: String,
}

impl Disk {
    pub fn create(node: NodeId, megabytes: u64) -> anyhow::Result<Self> {
        let disk = Self {
            image: format!("{SCRATCH}/disk{node}.img"),
            mount_point: format!("{SCRATCH}/disk{node}"),
        };
        fs::create_dir_all(&disk.mount_point)?;
        File::create(&disk.image)?.set_len(megabytes << 20)?;
        system(&format!("mkfs.ext4 -q -b 4096 -m 0 -N 2048 {}", disk.image))?;
        disk.mount()?;
        Ok(disk)
    }

    fn mount(&self) -> anyhow::Result<()> {
        system(&format!(
            "mount -o {MOUNT_OPTIONS} {} {}",
            self.image, self.mount_point
        ))
    }

    pub fn data_dir(&self) -> PathBuf {
        format!("{}/data", self.mount_point).into()
    }

    /// Drops what was not synced. The node must be dead.
    pub fn lose_power(&self) -> anyhow::Result<()> {
        let copy = format!("{}.copy", self.image);
        for _ in 0..100 {
            // A copy made while the kernel writes would be a state that no power cut leaves.
            let before = self.writes_if_idle()?;
            system(&format!("cp --sparse=always {} {copy}", self.image))?;
            if before.is_some() && before == self.writes_if_idle()? {
                system(&format!("umount {}", self.mount_point))?;
                fs::rename(copy, &self.image)?;
                return self.mount();
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        bail!("the kernel keeps writing to {}", self.image)
    }

    /// The device's count of finished writes, unless a request is in flight.
    fn writes_if_idle(&self) -> anyhow::Result<Option<String>> {
        let device = fs::metadata(&self.mount_point)?.dev();
        let path = format!("/sys/dev/block/{}:{}/stat", major(device), minor(device));
        let counters = fs::read_to_string(path)?;
        let counters: Vec<_> = counters.split_whitespace().collect();
        let writes = counters[4];
        let in_flight = counters[8];
        Ok((in_flight == "0").then(|| writes.to_owned()))
    }

    /// Takes all but `bytes_left` of the free space.
    pub fn fill(&self, bytes_left: u64) -> anyhow::Result<()> {
        let space = statvfs(&self.mount_point)?;
        let bytes = (space.f_bavail * space.f_frsize).saturating_sub(bytes_left);
        let filler = File::create(self.filler_path())?;
        match fallocate(filler, FallocateFlags::empty(), 0, bytes) {
            // The node writes meanwhile, and what was allocated stays.
            Ok(()) | Err(Errno::NOSPC) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Gives back what [`fill`](Self::fill) took.
    pub fn free(&self) -> anyhow::Result<()> {
        fs::remove_file(self.filler_path())?;
        // ext4 reuses freed blocks only after a journal commit.
        Ok(File::open(&self.mount_point)?.sync_all()?)
    }

    fn filler_path(&self) -> String {
        format!("{}/filler", self.mount_point)
    }

    pub fn wipe(&self) -> anyhow::Result<()> {
        if self.data_dir().exists() {
            fs::remove_dir_all(self.data_dir())?;
        }
        Ok(())
    }

    /// The data files with this extension and their lengths, longest first.
    pub fn files(&self, extension: &str) -> anyhow::Result<Vec<(u64, PathBuf)>> {
        let mut folders = vec![self.data_dir().join("group-0")];
        let mut files = Vec::new();
        while let Some(folder) = folders.pop() {
            // A running node deletes files meanwhile.
            for entry in fs::read_dir(folder)?.flatten() {
                let path = entry.path();
                let Ok(metadata) = entry.metadata() else {
                    continue;
                };
                if metadata.is_dir() {
                    folders.push(path);
                } else if metadata.len() > 0
                    && path.extension().is_some_and(|found| found == extension)
                {
                    files.push((metadata.len(), path));
                }
            }
        }
        files.sort_by(|a, b| b.cmp(a));
        Ok(files)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        // Whatever stays goes with the mount namespace.
        system(&format!("umount {}", self.mount_point)).ok();
        fs::remove_file(&self.image).ok();
    }
}

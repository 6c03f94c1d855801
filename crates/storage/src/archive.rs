//! A checkpoint as one stream of bytes: the form of both a snapshot and a backup.
//!
//! After the magic line come frames: a length, a checksum, and a record of `proto/storage.proto`.
//! Each checksum covers all the records so far, so a frame that is lost or out of place shows as
//! well as a changed one.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use prost::Message;

use crate::error::{AtPath, StorageError, check_format};
use crate::files::sync;
use crate::format::FORMAT;
pub use crate::proto::ArchiveHeader;
use crate::proto::ArchivePiece;
use crate::state::Checkpoint;

const MAGIC: &[u8] = b"quorate archive\n";
/// How much of a file one frame holds.
const PIECE_BYTES: u64 = 512 << 10;
/// Keeps a damaged length from taking all the memory.
const FRAME_BYTES_MAX: usize = 4 << 20;
/// Syncing as files arrive keeps one long fsync from stalling the log's.
const UNSYNCED_BYTES_MAX: usize = 8 << 20;

/// Hands the archive to `send`, part by part, for as long as that returns true.
pub fn pack(
    checkpoint: &Checkpoint,
    mut send: impl FnMut(Bytes) -> bool,
) -> Result<(), StorageError> {
    let directory = checkpoint.path();
    let mut files = Vec::new();
    for entry in fs::read_dir(directory).at(directory)? {
        let entry = entry.at(directory)?;
        let name = entry.file_name().to_string_lossy().into_owned();
        files.push((name, entry.metadata().at(directory)?.len()));
    }

    let header = ArchiveHeader {
        format: FORMAT,
        id: rand::random(),
        file_count: files.len() as u64,
        file_bytes: files.iter().map(|(_, bytes)| bytes).sum(),
    };
    let mut checksum = crc32fast::Hasher::new();
    if !(send(Bytes::from_static(MAGIC)) && send(frame(&header, &mut checksum))) {
        return Ok(());
    }

    for (file_name, mut bytes_left) in files {
        let path = directory.join(&file_name);
        let mut file = File::open(&path).at(&path)?;
        loop {
            let mut data = vec![0; bytes_left.min(PIECE_BYTES) as usize];
            file.read_exact(&mut data).at(&path)?;
            bytes_left -= data.len() as u64;

            let piece = ArchivePiece {
                file_name: file_name.clone(),
                data: data.into(),
                ends_file: bytes_left == 0,
            };
            if !send(frame(&piece, &mut checksum)) {
                return Ok(());
            }
            if piece.ends_file {
                break;
            }
        }
    }
    Ok(())
}

fn frame(record: &impl Message, checksum: &mut crc32fast::Hasher) -> Bytes {
    let record = record.encode_to_vec();
    checksum.update(&record);

    let length = (record.len() as u32).to_be_bytes();
    let checksum_so_far = checksum.clone().finalize().to_be_bytes();
    [&length[..], &checksum_so_far, &record].concat().into()
}

/// Checks a whole archive and, if `into` is given, writes its files durably into that new
/// directory. `progress` hears how many of the files' bytes have been read, and of how many.
pub fn unpack(
    input: impl Read,
    into: Option<&Path>,
    progress: impl FnMut(u64, u64),
) -> Result<ArchiveHeader, StorageError> {
    unpack_if_fits(input, into, |_| true, progress)
}

/// The same, but first asks `fits` about the size of the files, and writes nothing if it says
/// no.
pub fn unpack_if_fits(
    input: impl Read,
    into: Option<&Path>,
    fits: impl FnOnce(u64) -> bool,
    mut progress: impl FnMut(u64, u64),
) -> Result<ArchiveHeader, StorageError> {
    let mut frames = Frames {
        input,
        checksum: crc32fast::Hasher::new(),
    };
    if !frames.read(MAGIC.len()).is_ok_and(|magic| magic == MAGIC) {
        return Err(bad("not a quorate backup"));
    }

    let header: ArchiveHeader = frames.next()?;
    check_format(header.format, || "the archive".into())?;
    if !fits(header.file_bytes) {
        return Err(bad(format!(
            "too large for the room on this disk: it holds {} bytes",
            header.file_bytes
        )));
    }

    if let Some(directory) = into {
        fs::create_dir(directory).at(directory)?;
    }

    let mut bytes_read = 0;
    for _ in 0..header.file_count {
        let mut piece: ArchivePiece = frames.next()?;
        check_file_name(&piece.file_name)?;
        let path = into.map(|directory| directory.join(&piece.file_name));
        let mut output = path.map(OutputFile::create).transpose()?;

        loop {
            if let Some(output) = &mut output {
                output.write(&piece)?;
            }
            bytes_read += piece.data.len() as u64;
            progress(bytes_read, header.file_bytes);

            if piece.ends_file {
                break;
            }
            piece = frames.next()?;
        }
    }

    if let Some(directory) = into {
        sync(directory)?;
    }
    Ok(header)
}

/// A name with a path in it could reach outside the directory.
fn check_file_name(name: &str) -> Result<(), StorageError> {
    if Path::new(name).file_name() != Some(name.as_ref()) {
        return Err(bad(format!("damaged: {name:?} is not a plain file name")));
    }
    Ok(())
}

/// A file being unpacked.
struct OutputFile {
    file: File,
    path: PathBuf,
    unsynced_bytes: usize,
}

impl OutputFile {
    fn create(path: PathBuf) -> Result<Self, StorageError> {
        let file = File::create_new(&path).at(&path)?;
        Ok(Self {
            file,
            path,
            unsynced_bytes: 0,
        })
    }

    /// The file is synced once its last piece is written.
    fn write(&mut self, piece: &ArchivePiece) -> Result<(), StorageError> {
        self.file.write_all(&piece.data).at(&self.path)?;
        self.unsynced_bytes += piece.data.len();

        if piece.ends_file || self.unsynced_bytes >= UNSYNCED_BYTES_MAX {
            self.file.sync_all().at(&self.path)?;
            self.unsynced_bytes = 0;
        }
        Ok(())
    }
}

/// Reads an archive's records, each checked against its checksum.
struct Frames<R> {
    input: R,
    checksum: crc32fast::Hasher,
}

impl<R: Read> Frames<R> {
    fn next<M: Message + Default>(&mut self) -> Result<M, StorageError> {
        let length = self.read_u32()? as usize;
        let expected = self.read_u32()?;
        if length > FRAME_BYTES_MAX {
            return Err(bad("damaged: a frame has an impossible length"));
        }

        let record = self.read(length)?;
        self.checksum.update(&record);
        if self.checksum.clone().finalize() != expected {
            return Err(bad("damaged: a checksum does not match"));
        }

        M::decode(record).map_err(|error| bad(format!("damaged: {error}")))
    }

    fn read_u32(&mut self) -> Result<u32, StorageError> {
        Ok(bytes::Buf::get_u32(&mut self.read(size_of::<u32>())?))
    }

    fn read(&mut self, length: usize) -> Result<Bytes, StorageError> {
        let mut bytes = vec![0; length];
        match self.input.read_exact(&mut bytes) {
            Ok(()) => Ok(bytes.into()),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(bad("cut short")),
            Err(error) => Err(bad(format!("unreadable: {error}"))),
        }
    }
}

fn bad(how: impl Into<String>) -> StorageError {
    StorageError::BadArchive(how.into())
}

//! Just enough HTTP/1.1. The clients share their cores with the nodes, so a request's bytes are
//! built once and most of a long reply is thrown away unread.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

pub const HOST: &str = "quorate";
const BUFFER_BYTES: usize = 32 << 10;
const HEAD_BYTES_MAX: u64 = 1 << 20;
/// How much of a body is kept.
const KEPT_BYTES_MAX: usize = 32 << 10;
/// Longer than a node that is short of memory waits for a reader.
const SLOW_READER_PAUSE: Duration = Duration::from_secs(3);

/// A request, and the replies that it may get.
#[derive(Clone)]
pub struct Request {
    /// Requests are counted by this.
    pub kind: &'static str,
    /// The status that counts as served.
    pub served: u16,
    /// The other statuses that it may get, beside the 503 that any request may.
    pub refusals: &'static [u16],
    /// Whether the node may close the connection instead of finishing a reply.
    pub may_be_cut_off: bool,
    /// How long the client waits between the head of a successful reply and its body.
    pause: Duration,
    /// Without the last two lines: the body's length, and the empty one.
    head: Bytes,
    body: Bytes,
}

impl Request {
    /// `line` is a method and a path.
    pub fn new(kind: &'static str, project: &str, line: &str, served: u16) -> Self {
        Self::plain(kind, line, served)
            .header("Client-ID", quorate_harness::CLIENT_ID)
            .header("X-Project-Id", project)
    }

    /// Without the headers of the REST API.
    pub fn plain(kind: &'static str, line: &str, served: u16) -> Self {
        let head = format!("{line} HTTP/1.1\r\nHost: {HOST}\r\n");
        Self {
            kind,
            served,
            refusals: &[],
            may_be_cut_off: false,
            pause: Duration::ZERO,
            head: head.into(),
            body: Bytes::new(),
        }
    }

    pub fn header(self, name: &str, value: &str) -> Self {
        Self {
            head: [&self.head, format!("{name}: {value}\r\n").as_bytes()]
                .concat()
                .into(),
            ..self
        }
    }

    /// With a new `Idempotency-Key`.
    pub fn keyed(self) -> Self {
        self.header("Idempotency-Key", &rand::random::<u128>().to_string())
    }

    pub fn body(self, body: impl Into<Bytes>) -> Self {
        Self {
            body: body.into(),
            ..self
        }
    }

    /// Allows these refusals too.
    pub fn or(self, refusals: &'static [u16]) -> Self {
        Self { refusals, ..self }
    }

    pub fn or_cut_off(self) -> Self {
        Self {
            may_be_cut_off: true,
            ..self
        }
    }

    /// Pauses before the body of the reply, for which the node may cut the client off.
    pub fn read_slowly(self) -> Self {
        Self {
            pause: SLOW_READER_PAUSE,
            ..self.or_cut_off()
        }
    }
}

/// The first line and the headers of a request or a reply.
pub struct Head(String);

impl Head {
    fn status(&self) -> Option<u16> {
        self.0.split(' ').nth(1)?.parse().ok()
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.0.lines().filter_map(|line| line.split_once(':'));
        headers
            .find(|(found, _)| found.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.trim())
    }
}

pub struct Reply {
    pub status: u16,
    pub head: Head,
    /// The start of the body.
    pub text: String,
    /// False if the connection ended within the body.
    pub is_whole: bool,
}

impl Reply {
    /// The first string in the body that has this key.
    pub fn field(&self, key: &str) -> Option<&str> {
        let (_, rest) = self.text.split_once(&format!("\"{key}\":"))?;
        rest.split('"').nth(1)
    }

    /// The path in `Location`, which may be a whole URL.
    pub fn location(&self) -> Option<&str> {
        let location = self.head.header("location")?;
        location.find("/v2/").map(|start| &location[start..])
    }
}

pub struct Connection(BufReader<TcpStream>);

impl Connection {
    pub fn new(stream: TcpStream) -> Self {
        stream.set_nodelay(true).ok();
        Self(BufReader::with_capacity(BUFFER_BYTES, stream))
    }

    pub async fn open(address: SocketAddr) -> io::Result<Self> {
        TcpStream::connect(address).await.map(Self::new)
    }

    pub async fn exchange(&mut self, request: &Request) -> io::Result<Reply> {
        let length = format!("Content-Length: {}\r\n\r\n", request.body.len());
        let mut bytes = request
            .head
            .clone()
            .chain(length.as_bytes())
            .chain(request.body.clone());
        // A node may refuse a request before it has read it all, so a failed write may still have a
        // reply.
        self.0.write_all_buf(&mut bytes).await.ok();

        let head = self.read_head().await?;
        let status = head.status().ok_or(ErrorKind::InvalidData)?;
        if status < 300 && !request.pause.is_zero() {
            tokio::time::sleep(request.pause).await;
        }

        let body = self.read_body(&head).await;
        let is_whole = body.is_ok();
        let text = String::from_utf8_lossy(&body.unwrap_or_default()).into_owned();
        Ok(Reply {
            status,
            head,
            text,
            is_whole,
        })
    }

    /// As a subscriber: takes one request and answers it.
    pub async fn answer(&mut self) -> io::Result<()> {
        let head = self.read_head().await?;
        self.read_body(&head).await?;
        self.0.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await
    }

    async fn read_head(&mut self) -> io::Result<Head> {
        let mut head = String::new();
        let mut limited = (&mut self.0).take(HEAD_BYTES_MAX);
        while !head.ends_with("\r\n\r\n") {
            if limited.read_line(&mut head).await? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(Head(head))
    }

    /// A node gives the length of every body that these loads ask for.
    async fn read_body(&mut self, head: &Head) -> io::Result<Vec<u8>> {
        let length = head.header("content-length").unwrap_or("0");
        let mut left: usize = length.parse().map_err(|_| ErrorKind::InvalidData)?;
        let mut kept = Vec::new();

        while left > 0 {
            let buffered = self.0.fill_buf().await?;
            let taken = buffered.len().min(left);
            if taken == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            kept.extend_from_slice(&buffered[..taken.min(KEPT_BYTES_MAX - kept.len())]);
            self.0.consume(taken);
            left -= taken;
        }
        Ok(kept)
    }
}

//! The benchmark's client: HTTP/1.1 on one keep-alive connection, with no task, channel or header
//! map for a request.
//!
//! It is written by hand because a benchmark often shares its cores with the server, and hyper's
//! client, which reqwest is built on, takes about twice the CPU time of this.

use std::io;
use std::pin::Pin;

use bytes::{Buf, Bytes, BytesMut};
use http::{HeaderMap, Method, StatusCode};
use httparse::Status;
use quorate_tls::Stream;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep};

use crate::client::Client;
use crate::direct;
use crate::reply::{Error, Reply};
use crate::request::{REPLY_BYTES_MAX, REPLY_TIMEOUT};
use crate::sigv4::{Signable, Signer};
use crate::sqs::SQS_JSON;

const HEADERS_MAX: usize = 64;
const READ_BYTES: usize = 16 << 10;

/// Sends requests with the URLs, headers and root certificates of a [`Client`].
pub struct BenchClient {
    client: Client,
    connection: Option<Connection>,
    /// The buffer in which each request is put together.
    request: Vec<u8>,
    /// Moving a timer costs less than setting a new one.
    deadline: Pin<Box<Sleep>>,
}

struct Connection {
    /// What follows the path in every request.
    common_head: Vec<u8>,
    replies: ReplyReader<Stream<TcpStream>>,
}

struct ReplyReader<S> {
    stream: S,
    unread: BytesMut,
}

enum BodyLength {
    Known(usize),
    Chunked,
    UntilClose,
}

struct Head {
    status: StatusCode,
    length: BodyLength,
    /// Whether the server closes the connection after this reply.
    closes: bool,
}

impl BenchClient {
    pub fn new(client: Client) -> Self {
        Self {
            client,
            connection: None,
            request: Vec::new(),
            deadline: Box::pin(sleep(REPLY_TIMEOUT)),
        }
    }

    /// Goes on to the next URL.
    pub fn fail_over(&mut self) {
        self.client.fail_over();
        self.connection = None;
    }

    /// Tries the current URL, once. Any status is a reply, but its headers are not kept.
    pub async fn send(&mut self, method: &Method, path: &str, body: &[u8]) -> Result<Reply, Error> {
        self.exchange(method, path, &[], body).await
    }

    /// The same for a signed call of an action in SQS's JSON protocol.
    pub async fn send_sqs(
        &mut self,
        signer: &Signer,
        action: &str,
        body: &[u8],
    ) -> Result<Reply, Error> {
        let url = self.client.url();
        let target = ["AmazonSQS.", action].concat();
        let content_type = ("content-type", SQS_JSON);
        let date = ("x-amz-date", signer.date());
        let target = ("x-amz-target", target.as_str());
        let authorization = signer.authorization(Signable {
            method: "POST",
            target: &[&url.prefix, "/"].concat(),
            headers: &[content_type, ("host", url.authority()), date, target],
            body,
        });
        if authorization.contains(char::is_control) || action.contains(char::is_control) {
            return Err(Error::not_sent(url, "a header has a control character"));
        }

        // The connection sends the host.
        let headers = [
            content_type,
            date,
            target,
            ("authorization", &authorization),
        ];
        self.exchange(&Method::POST, "/", &headers, body).await
    }

    async fn exchange(
        &mut self,
        method: &Method,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<Reply, Error> {
        if !path.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Error::BadPath(path.to_owned()));
        }

        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => Box::pin(Connection::open(&self.client)).await?,
        };

        let mut digits = itoa::Buffer::new();
        let parts = [
            method.as_str().as_bytes(),
            b" ",
            self.client.url().prefix.as_bytes(),
            path.as_bytes(),
            &connection.common_head,
            digits.format(body.len()).as_bytes(),
        ];
        self.request.clear();
        for part in parts {
            self.request.extend_from_slice(part);
        }
        for (name, value) in headers {
            for part in ["\r\n", name, ": ", value] {
                self.request.extend_from_slice(part.as_bytes());
            }
        }
        self.request.extend_from_slice(b"\r\n\r\n");
        self.request.extend_from_slice(body);

        self.deadline.as_mut().reset(Instant::now() + REPLY_TIMEOUT);
        let exchange = async {
            connection.replies.stream.write_all(&self.request).await?;
            connection.replies.stream.flush().await?;
            connection.replies.next().await
        };
        let result = tokio::select! {
            biased;
            result = exchange => result,
            () = &mut self.deadline => {
                Err(io::Error::other(format!("timed out after {REPLY_TIMEOUT:?}")))
            }
        };
        let (head, body) = result.map_err(|cause| Error::no_reply(self.client.url(), cause))?;

        self.connection = (!head.closes).then_some(connection);
        Ok(Reply {
            status: head.status,
            headers: HeaderMap::new(),
            body,
        })
    }
}

impl Connection {
    async fn open(client: &Client) -> Result<Self, Error> {
        let mut headers = client.headers.clone();
        headers
            .entry(http::header::HOST)
            .or_insert_with(|| client.url().host_header());

        let mut common_head = b" HTTP/1.1\r\n".to_vec();
        for (name, value) in &headers {
            common_head
                .extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
        }
        common_head.extend(b"content-length: ");

        Ok(Self {
            common_head,
            replies: ReplyReader {
                stream: direct::connect(client).await?,
                unread: BytesMut::new(),
            },
        })
    }
}

impl<S: AsyncRead + Unpin> ReplyReader<S> {
    async fn next(&mut self) -> io::Result<(Head, Bytes)> {
        let mut head = self.parse(parse_head).await?;
        while head.status.is_informational() {
            head = self.parse(parse_head).await?;
        }

        let body = match head.length {
            BodyLength::Known(bytes) => self.take(bytes).await?,
            BodyLength::Chunked => self.take_chunks().await?,
            BodyLength::UntilClose => {
                while self.read().await? > 0 {}
                self.unread.split()
            }
        };
        Ok((head, body.freeze()))
    }

    async fn take_chunks(&mut self) -> io::Result<BytesMut> {
        let parse_size = |bytes: &[u8]| {
            httparse::parse_chunk_size(bytes).map_err(|_| malformed("a chunk's size"))
        };
        let mut body = BytesMut::new();
        while let size @ 1.. = self.parse(parse_size).await? {
            if size > (REPLY_BYTES_MAX - body.len()) as u64 {
                return Err(too_long());
            }
            let size = size as usize;
            let chunk = self.take(size + "\r\n".len()).await?;
            body.extend_from_slice(&chunk[..size]);
        }
        self.parse(skip_trailers).await?;
        Ok(body)
    }

    /// Reads until `parse` gives a value and the bytes that it took.
    async fn parse<T>(
        &mut self,
        parse: impl Fn(&[u8]) -> io::Result<Status<(usize, T)>>,
    ) -> io::Result<T> {
        loop {
            if !self.unread.is_empty()
                && let Status::Complete((bytes, value)) = parse(&self.unread)?
            {
                self.unread.advance(bytes);
                return Ok(value);
            }
            self.read_more().await?;
        }
    }

    async fn take(&mut self, bytes: usize) -> io::Result<BytesMut> {
        while self.unread.len() < bytes {
            self.read_more().await?;
        }
        Ok(self.unread.split_to(bytes))
    }

    async fn read_more(&mut self) -> io::Result<()> {
        match self.read().await? {
            0 => Err(io::Error::other("the connection closed")),
            _ => Ok(()),
        }
    }

    async fn read(&mut self) -> io::Result<usize> {
        if self.unread.len() > REPLY_BYTES_MAX {
            return Err(too_long());
        }
        self.unread.reserve(READ_BYTES);
        self.stream.read_buf(&mut self.unread).await
    }
}

fn parse_head(bytes: &[u8]) -> io::Result<Status<(usize, Head)>> {
    let mut headers = [httparse::EMPTY_HEADER; HEADERS_MAX];
    let mut reply = httparse::Response::new(&mut headers);
    let Status::Complete(head_bytes) = reply.parse(bytes).map_err(|_| malformed("the head"))?
    else {
        return Ok(Status::Partial);
    };
    let status = StatusCode::from_u16(reply.code.unwrap_or_default())
        .map_err(|_| malformed("the status"))?;
    let header = |name| {
        reply
            .headers
            .iter()
            .find(|header| header.name.eq_ignore_ascii_case(name))
    };

    let length = if status == StatusCode::NO_CONTENT || status == StatusCode::NOT_MODIFIED {
        BodyLength::Known(0)
    } else if header("transfer-encoding").is_some() {
        BodyLength::Chunked
    } else if let Some(header) = header("content-length") {
        let bytes = str::from_utf8(header.value)
            .ok()
            .and_then(|text| text.parse().ok());
        BodyLength::Known(bytes.ok_or_else(|| malformed("Content-Length"))?)
    } else {
        BodyLength::UntilClose
    };

    let closes = matches!(length, BodyLength::UntilClose)
        || reply.version == Some(0)
        || header("connection").is_some_and(|header| header.value.eq_ignore_ascii_case(b"close"));

    let head = Head {
        status,
        length,
        closes,
    };
    Ok(Status::Complete((head_bytes, head)))
}

fn skip_trailers(bytes: &[u8]) -> io::Result<Status<(usize, ())>> {
    let mut trailers = [httparse::EMPTY_HEADER; HEADERS_MAX];
    match httparse::parse_headers(bytes, &mut trailers) {
        Ok(Status::Complete((bytes, _))) => Ok(Status::Complete((bytes, ()))),
        Ok(Status::Partial) => Ok(Status::Partial),
        Err(_) => Err(malformed("a trailer")),
    }
}

fn malformed(part: &str) -> io::Error {
    io::Error::other(format!("{part} of the reply is malformed"))
}

fn too_long() -> io::Error {
    io::Error::other("the reply is too long")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each reply as its status, whether it closes, and its body, or else the error that ended
    /// them.
    async fn replies_in(wire: &'static str, bytes_per_read: usize) -> Vec<String> {
        let (mut server, stream) = tokio::io::duplex(bytes_per_read);
        tokio::spawn(async move { server.write_all(wire.as_bytes()).await });

        let mut replies = ReplyReader {
            stream,
            unread: BytesMut::new(),
        };
        let mut seen = Vec::new();
        loop {
            match replies.next().await {
                Ok((head, body)) => {
                    seen.push(format!("{} {} {body:?}", head.status.as_u16(), head.closes))
                }
                Err(error) => return [seen, vec![error.to_string()]].concat(),
            }
        }
    }

    #[tokio::test]
    async fn every_framing_that_a_proxy_may_choose_is_read_however_it_arrives() {
        let wire = "HTTP/1.1 201 Created\r\nContent-Length: 2\r\n\r\n{}\
            HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 204 No Content\r\n\r\n\
            HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n\
            1\r\n[\r\n2;x=y\r\n1]\r\n0\r\nA: b\r\n\r\n\
            HTTP/1.1 503 Busy\r\nConnection: Close\r\ncontent-length: 0\r\n\r\n\
            HTTP/1.1 502 Bad Gateway\r\n\r\nrest";
        let expected = [
            r#"201 false b"{}""#,
            r#"204 false b"""#,
            r#"200 false b"[1]""#,
            r#"503 true b"""#,
            r#"502 true b"rest""#,
            "the connection closed",
        ];
        for bytes_per_read in [1, 7, 4096] {
            assert_eq!(replies_in(wire, bytes_per_read).await, expected);
        }
    }

    #[tokio::test]
    async fn a_broken_reply_is_an_error() {
        for (wire, error) in [
            (
                "HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\n{}",
                "the connection closed",
            ),
            (
                "HTTP/1.1 200 OK\r\nContent-Length: -1\r\n\r\n",
                "Content-Length of the reply is malformed",
            ),
            (
                "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nffffffffffffffff\r\n",
                "the reply is too long",
            ),
            ("SSH-2.0-OpenSSH\r\n", "the head of the reply is malformed"),
        ] {
            assert_eq!(replies_in(wire, 64).await, [error]);
        }
    }
}

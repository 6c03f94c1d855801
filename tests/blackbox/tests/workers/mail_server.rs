//! A mail server that holds a client to SMTP's order of commands, and words its replies as Postfix
//! does.

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};

use quorate_harness::{Port, eventually};
use quorate_tls::certificates::Authority;
use quorate_tls::{ApiTls, Io};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

pub const USER: &str = "robot";
pub const PASSWORD: &str = "sesame";
/// Both, as PLAIN sends them.
const LOGIN: &str = "AUTH PLAIN AHJvYm90AHNlc2FtZQ==";
/// It is in the server's replies, and no tenant may learn it.
pub const HOST_NAME: &str = "relay.internal.test";

#[derive(Clone, Debug)]
pub struct Mail {
    /// The envelope's two commands, and the headers.
    pub head: Vec<String>,
    pub text: String,
    pub was_encrypted: bool,
}

impl Mail {
    #[track_caller]
    pub fn header(&self, name: &str) -> String {
        // A long header is folded.
        let unfolded = self.head.join("\n").replace("\n ", " ");
        let prefix = format!("{name}:");
        let value = unfolded.lines().find_map(|line| line.strip_prefix(&prefix));
        let value = value.unwrap_or_else(|| panic!("no {name} in {unfolded}"));
        value.trim().to_owned()
    }
}

#[derive(Default)]
struct State {
    /// The start of a command, or a dot for the end of the text, and the reply that it gets.
    refusal: Option<(&'static str, String)>,
    commands: Vec<String>,
    /// With those that were refused at the end of their text.
    mails: Vec<Mail>,
}

struct Shared {
    needs_login: bool,
    tls: Option<ApiTls>,
    state: Mutex<State>,
}

pub struct MailServer {
    port: Port,
    shared: Arc<Shared>,
}

impl MailServer {
    /// Takes anyone's mail.
    pub async fn open() -> Self {
        Self::start(false, None).await
    }

    /// Offers STARTTLS if it is given a directory, in which it makes its CA. It takes a login
    /// without TLS too, so only the client can prevent that.
    pub async fn with_login(authority: Option<&Path>) -> Self {
        let tls = authority.map(|directory| {
            let authority = Authority::open(directory).unwrap();
            authority.issue("mail", &["127.0.0.1".into()], 1).unwrap();
            ApiTls::load(directory.join("mail.crt"), directory.join("mail.key")).unwrap()
        });
        Self::start(true, tls).await
    }

    async fn start(needs_login: bool, tls: Option<ApiTls>) -> Self {
        let port = Port::reserve();
        let listener = TcpListener::bind(port.address()).await.unwrap();
        let shared = Arc::new(Shared {
            needs_login,
            tls,
            state: Mutex::default(),
        });
        let server = Self {
            port,
            shared: shared.clone(),
        };
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(stream, shared.clone()));
            }
        });
        server
    }

    pub fn url(&self) -> String {
        let user = if self.shared.needs_login {
            format!("{USER}@")
        } else {
            String::new()
        };
        format!("smtp://{user}{}", self.port.address())
    }

    pub fn refuse(&self, command: &'static str, reply: &str) {
        self.shared.state.lock().unwrap().refusal =
            Some((command, format!("{reply} ({HOST_NAME})")));
    }

    pub fn stop_refusing(&self) {
        self.shared.state.lock().unwrap().refusal = None;
    }

    /// How many commands have begun with this.
    pub fn count(&self, command: &str) -> usize {
        let state = self.shared.state.lock().unwrap();
        state
            .commands
            .iter()
            .filter(|line| line.starts_with(command))
            .count()
    }

    pub async fn wait_for(&self, count: usize) -> Vec<Mail> {
        eventually(&format!("{count} mails arrive"), async || {
            let mails = self.shared.state.lock().unwrap().mails.clone();
            (mails.len() >= count).then_some(mails)
        })
        .await
    }
}

async fn serve(mut stream: TcpStream, shared: Arc<Shared>) -> io::Result<()> {
    stream
        .write_all(format!("220 {HOST_NAME} ESMTP\r\n").as_bytes())
        .await?;
    if converse(&mut stream, &shared, false).await?
        && let Some(tls) = &shared.tls
    {
        converse(&mut tls.accept(stream).await?, &shared, true).await?;
    }
    Ok(())
}

/// Says whether the client goes on with TLS.
async fn converse(stream: &mut impl Io, shared: &Shared, is_encrypted: bool) -> io::Result<bool> {
    let mut lines = BufReader::new(stream).lines();
    let mut session = Session {
        shared,
        is_encrypted,
        is_greeted: false,
        may_send: !shared.needs_login,
        envelope: Vec::new(),
        data: None,
    };

    while let Some(line) = lines.next_line().await? {
        let Some(reply) = session.answer(&line) else {
            continue;
        };
        let stream = lines.get_mut();
        stream.write_all(format!("{reply}\r\n").as_bytes()).await?;
        stream.flush().await?;
        if reply.starts_with("220") || reply.starts_with("221") {
            return Ok(reply.starts_with("220"));
        }
    }
    Ok(false)
}

struct Session<'a> {
    shared: &'a Shared,
    is_encrypted: bool,
    is_greeted: bool,
    may_send: bool,
    envelope: Vec<String>,
    /// The lines since DATA.
    data: Option<Vec<String>>,
}

impl Session<'_> {
    fn answer(&mut self, line: &str) -> Option<String> {
        if let Some(data) = &mut self.data
            && line != "."
        {
            data.push(line.strip_prefix('.').unwrap_or(line).to_owned());
            return None;
        }

        let mut state = self.shared.state.lock().unwrap();
        state.commands.push(line.to_owned());
        let mail = self.data.take().map(|data| self.finish_mail(&data));
        let has_ended_mail = mail.is_some();
        state.mails.extend(mail);

        Some(match &state.refusal {
            Some((command, reply)) if line.starts_with(command) => reply.clone(),
            _ if has_ended_mail => "250 2.0.0 Ok: queued".into(),
            _ => self.run(line).into(),
        })
    }

    fn run(&mut self, line: &str) -> &'static str {
        let offers_tls = self.shared.tls.is_some() && !self.is_encrypted;
        let verb = line.split(' ').next().unwrap();
        match (verb, self.envelope.len()) {
            ("QUIT", _) => "221 2.0.0 Bye",
            ("EHLO", _) => {
                self.is_greeted = true;
                if offers_tls {
                    "250-hello\r\n250-STARTTLS\r\n250-AUTH PLAIN\r\n250 ENHANCEDSTATUSCODES"
                } else {
                    "250-hello\r\n250-AUTH PLAIN\r\n250 ENHANCEDSTATUSCODES"
                }
            }
            _ if !self.is_greeted => "503 5.5.1 Error: send HELO/EHLO first",
            ("STARTTLS", _) if offers_tls => "220 2.0.0 Ready to start TLS",
            ("AUTH", _) if line == LOGIN => {
                self.may_send = true;
                "235 2.7.0 Authentication successful"
            }
            ("AUTH", _) => "535 5.7.8 Error: authentication failed",
            ("RCPT", 1) if !self.may_send => "554 5.7.1 Relay access denied",
            ("MAIL", 0) | ("RCPT", 1) => {
                self.envelope.push(line.to_owned());
                "250 2.1.0 Ok"
            }
            ("DATA", 2) => {
                self.data = Some(Vec::new());
                "354 End data with <CR><LF>.<CR><LF>"
            }
            ("MAIL" | "RCPT" | "DATA", _) => "503 5.5.1 Error: bad sequence of commands",
            _ => "500 5.5.2 Error: command not recognized",
        }
    }

    fn finish_mail(&mut self, data: &[String]) -> Mail {
        let (headers, text) = data.split_at(data.iter().position(String::is_empty).unwrap());
        // Quoted-printable ends a broken line with an equals sign.
        let text: String = text.iter().map(|line| line.trim_end_matches('=')).collect();
        Mail {
            head: [&std::mem::take(&mut self.envelope), headers].concat(),
            text: text.replace("=20", " ").replace("=3D", "="),
            was_encrypted: self.is_encrypted,
        }
    }
}

//! SIGHUP: reads the node's files again.
//!
//! Certificates, the first admin token and passwords take effect at once. The configuration file
//! and the keys are only compared with those of the start: a request under way must be able to
//! decrypt with the keys that it was admitted with. A file that is wrong changes nothing.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use quorate_auth::{Authenticator, read_secret};
use quorate_http::Security;
use quorate_notify::Notifier;
use tokio::signal::unix::Signal;
use tokio::task::spawn_blocking;

use super::config_file;
use super::settings::ServeSettings;

/// A file that a setting names.
struct File {
    flag: &'static str,
    path: PathBuf,
    reload: Box<Reload>,
}

type Reload = dyn Fn(&Path) -> Result<Outcome, String> + Send + Sync;

enum Outcome {
    InUse,
    Unchanged,
    /// With the keys that differ, if the file has any.
    NeedsRestart(Option<String>),
}

#[derive(Default)]
pub struct Reloader {
    files: Vec<File>,
}

impl Reloader {
    pub fn new(settings: &ServeSettings, security: &Security, notifier: &Notifier) -> Self {
        let mut this = Self::default();
        let auth = &settings.auth;
        if let Some(authenticator) = &security.authenticator {
            this.add_credentials(auth, authenticator);
        }

        this.add_mail(&settings.api.subscriptions, notifier);

        this.add_keys("--encryption-key-file", &auth.encryption_key_file);
        this.add_keys("--signing-key-file", &auth.signing_key_file);
        this.add_config(&settings.config);
        this
    }

    /// Signals that come during a reload make one more.
    pub async fn run(self, mut hangups: Signal) {
        let this = Arc::new(self);
        while hangups.recv().await.is_some() {
            let this = this.clone();
            if let Err(error) = spawn_blocking(move || this.reload()).await {
                tracing::error!(%error, "could not read the files again");
            }
        }
    }

    fn reload(&self) {
        tracing::info!("SIGHUP: reading the files again");
        quorate_tls::reload_all();

        for file in &self.files {
            let setting = file.flag;
            match (file.reload)(&file.path) {
                Ok(Outcome::InUse) => tracing::info!(setting, "read the file again"),
                Ok(Outcome::Unchanged) => tracing::info!(setting, "the file is unchanged"),
                Ok(Outcome::NeedsRestart(keys)) => {
                    tracing::warn!(setting, keys, "the file has changed, which needs a restart");
                }
                Err(error) => tracing::warn!(setting, %error, "keeping the old value"),
            }
        }
        tracing::info!("SIGHUP: done");
    }

    fn add_credentials(&mut self, auth: &quorate_auth::Settings, authenticator: &Authenticator) {
        if let Some(keystone) = authenticator.keystone().cloned() {
            let file = &auth.keystone_password_file;
            self.add("--keystone-password-file", file, move |path| {
                keystone.set_password(read_secret(path)?);
                Ok(Outcome::InUse)
            });
        }

        let authenticator = authenticator.clone();
        let settings = auth.clone();
        self.add("--admin-token-file", &auth.admin_token_file, move |_| {
            authenticator.reload_first_admin(&settings)?;
            Ok(Outcome::InUse)
        });
    }

    fn add_mail(&mut self, settings: &quorate_notify::Settings, notifier: &Notifier) {
        let files = [
            ("--smtp-password-file", &settings.smtp_password_file),
            ("--smtp-ca", &settings.smtp_ca),
        ];
        for (flag, path) in files {
            let set_up = notifier.mail_set_up();
            let settings = settings.clone();
            self.add(flag, path, move |_| {
                set_up.load(&settings)?;
                Ok(Outcome::InUse)
            });
        }
    }

    fn add_keys(&mut self, flag: &'static str, path: &Option<PathBuf>) {
        let at_start = regular(path).and_then(|path| read_secret(path).ok());
        self.add(flag, path, move |path| {
            if Some(read_secret(path)?) == at_start {
                return Ok(Outcome::Unchanged);
            }
            Ok(Outcome::NeedsRestart(None))
        });
    }

    fn add_config(&mut self, path: &Option<PathBuf>) {
        let at_start = regular(path).and_then(|it| config_file::read(it).ok());
        let at_start = at_start.unwrap_or_default();
        self.add("--config", path, move |path| {
            let now = config_file::read(path).map_err(|error| format!("in {path:?}: {error:#}"))?;
            let changed: BTreeSet<&str> = (at_start.keys().chain(now.keys()))
                .filter(|key| at_start.get(*key) != now.get(*key))
                .map(String::as_str)
                .collect();

            if changed.is_empty() {
                return Ok(Outcome::Unchanged);
            }
            let keys = Vec::from_iter(changed).join(", ");
            Ok(Outcome::NeedsRestart(Some(keys)))
        });
    }

    fn add(
        &mut self,
        flag: &'static str,
        path: &Option<PathBuf>,
        reload: impl Fn(&Path) -> Result<Outcome, String> + Send + Sync + 'static,
    ) {
        if let Some(path) = regular(path) {
            let path = path.to_owned();
            let reload = Box::new(reload);
            self.files.push(File { flag, path, reload });
        }
    }
}

/// A pipe, as from a shell's `<(...)`, can be read only once.
fn regular(path: &Option<PathBuf>) -> Option<&Path> {
    path.as_deref().filter(|path| path.is_file())
}

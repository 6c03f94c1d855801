//! Why the port refuses a request. A protocol turns each case into its own status and code.

use quorate_cluster::Unavailable;

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// Nothing was changed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("this node has too many connections; nothing was changed")]
    TooManyConnections,

    #[error("the body is slow to arrive, and this node is busy; send it again")]
    SlowBody,

    /// The body did not arrive whole, or not in time. The same request may yet succeed.
    #[error("{0}")]
    IncompleteBody(String),

    /// The body cannot be decoded.
    #[error("{0}")]
    BadBody(String),

    /// From [`too_large`].
    #[error("{0}")]
    TooLarge(String),

    /// A web page asked an open node.
    #[error("{0}")]
    OtherSite(String),

    #[error(transparent)]
    Service(#[from] quorate_service::Error),
}

impl Error {
    pub(crate) fn overloaded() -> Self {
        Self::Service(Unavailable::Overloaded.into())
    }
}

/// The sentence for something that is over a limit. Unless `is_exact`, counting stopped at `bytes`.
pub fn too_large(what: &str, bytes: u64, bytes_max: u64, is_exact: bool) -> String {
    let at_least = if is_exact { "" } else { "at least " };
    let over = bytes - bytes_max;
    format!(
        "{what} is {at_least}{bytes} bytes, {at_least}{over} bytes over the limit of {bytes_max}"
    )
}

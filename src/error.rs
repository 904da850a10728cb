use std::{borrow::Cow, error::Error as StdError, fmt, sync::Arc};

type Cause = Box<dyn StdError + Send + Sync>;

/// Why a call failed.
///
/// As a response it has the status of its [`ErrorKind`] and the body
/// `{"error": "<kind>", "message": "<its Display text>"}`. The cause is kept as
/// [`source`](StdError::source) and is never shown to the client.
#[derive(Clone)]
pub struct Error(Arc<Details>);

struct Details {
    kind: ErrorKind,
    message: Cow<'static, str>,
    cause: Option<Cause>,
}

macro_rules! kinds {
    ($($(#[$doc:meta])* $kind:ident = $status:literal $name:literal,)*) => {
        /// The kinds of [`Error`]. Every kind except [`OutcomeUnknown`](Self::OutcomeUnknown) means
        /// that the failed change did not happen.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum ErrorKind {
            $($(#[$doc])* #[doc = concat!("Status ", $status, ", `", $name, "`.")] $kind,)*
        }

        impl ErrorKind {
            #[cfg(feature = "metrics")]
            pub(crate) const ALL: &[Self] = &[$(Self::$kind,)*];

            pub(crate) fn status(self) -> u16 {
                match self { $(Self::$kind => $status,)* }
            }

            pub(crate) fn name(self) -> &'static str {
                match self { $(Self::$kind => $name,)* }
            }
        }
    };
}

kinds! {
    /// A key, id, permission or pattern is malformed or not allowed.
    InvalidInput = 400 "invalid_input",
    /// Nobody is logged in, or the credentials are wrong.
    Unauthenticated = 401 "unauthenticated",
    /// The principal may not do this.
    Forbidden = 403 "forbidden",
    /// The session does not exist.
    NotFound = 404 "not_found",
    /// The token was replaced by another request.
    Renewed = 409 "renewed",
    /// A fork was asked for under the key of a child that exists.
    AlreadyExists = 409 "already_exists",
    /// A transaction gave up with [`Error::aborted`].
    Aborted = 409 "aborted",
    /// The session has ended.
    Ended = 410 "ended",
    /// A parent would hold too many bytes, or a value is nested too deeply.
    TooLarge = 413 "too_large",
    /// The parent already has `max_children`.
    TooManyChildren = 429 "too_many_children",
    /// The principal already has `max_logins`.
    TooManyLogins = 429 "too_many_logins",
    /// A value could not be written as JSON, or read as the type asked for.
    Value = 500 "value",
    /// The call needs to set a cookie, but the response has already been sent.
    NoResponse = 500 "no_response",
    /// A closure or hook panicked.
    Panicked = 500 "panicked",
    /// A setting is wrong or a middleware is missing.
    Setup = 500 "setup",
    /// A limit on memory or on waiting calls is reached.
    Overloaded = 503 "overloaded",
    /// The store or a realm failed or did not answer in time.
    Unavailable = 503 "unavailable",
    /// The store did not confirm a write, which was applied once or not at all. Also: a login or
    /// logout failed after a part of it had taken effect.
    OutcomeUnknown = 503 "outcome_unknown",
    /// Shutdown has begun.
    ShuttingDown = 503 "shutting_down",
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<Cow<'static, str>>) -> Self {
        Self(Arc::new(Details { kind, message: message.into(), cause: None }))
    }

    pub(crate) fn caused(
        kind: ErrorKind,
        message: impl Into<Cow<'static, str>>,
        cause: impl Into<Cause>,
    ) -> Self {
        Self(Arc::new(Details { kind, message: message.into(), cause: Some(cause.into()) }))
    }

    /// The same failure, for a change of several steps of which some have taken effect.
    pub(crate) fn after_change(self, what: &str) -> Self {
        let message = format!("{what} failed after a part of it had taken effect: {self}");
        Self::caused(ErrorKind::OutcomeUnknown, message, self)
    }

    pub(crate) fn shutting_down() -> Self {
        Self::new(ErrorKind::ShuttingDown, "the sessions are shutting down")
    }

    /// An error with which a [`transact`](crate::Session::transact) closure gives up. `cause` comes
    /// back as the [`source`](StdError::source).
    pub fn aborted(cause: impl Into<Box<dyn StdError + Send + Sync>>) -> Self {
        Self::caused(ErrorKind::Aborted, "the transaction was aborted", cause)
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// Whether the same call is safe to repeat and may then succeed.
    pub fn is_retryable(&self) -> bool {
        matches!(self.kind(), ErrorKind::Overloaded | ErrorKind::Unavailable)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Error")
            .field("kind", &self.0.kind)
            .field("message", &self.0.message)
            .field("cause", &self.0.cause)
            .finish()
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.0.cause.as_deref().map(|cause| cause as _)
    }
}

/// Lets `?` work in a `main` that returns [`std::io::Result`].
impl From<Error> for std::io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}

//! Sessions as typed actix messages, for apps built of actors.
//!
//! Send the messages to [`address`]. Each works like the method of the same name on [`Sessions`] or
//! [`Session`], and fails in the same ways. Reading or writing a session that does not exist fails
//! with `Ended`. Messages from one sender about one parent take effect in the order in which they
//! were sent.
//!
//! ```
//! use actix_subsession::{Sessions, messages::{self, Create, Get, Insert}};
//!
//! # #[actix_web::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let sessions = Sessions::builder().start().await?;
//! let supervisor = messages::address(&sessions);
//!
//! let parent = supervisor.send(Create::parent()).await??;
//! let child = supervisor.send(Create::child(parent.id(), "shop")).await??;
//! supervisor.do_send(Insert::new(child.id(), "items", 3));
//! assert_eq!(supervisor.send(Get::new(child.id(), "items")).await??, Some(3));
//! # Ok(()) }
//! ```

mod attributes;
mod subscribe;

use actix::{Addr, Context, Handler, Message, MessageResult, ResponseFuture};
pub use attributes::{Entries, Get, Insert, Remove, Update};
pub use subscribe::{Notice, Subscribe};

pub use crate::actor::Supervisor;
use crate::{Error, Info, Session, SessionId, Sessions, Stats};

/// The supervisor's address. It does not keep the sessions running: hold on to `sessions` too.
pub fn address(sessions: &Sessions) -> Addr<Supervisor> {
    sessions.engine().supervisor.clone()
}

impl Supervisor {
    fn sessions(&self) -> Sessions {
        Sessions::unowned(self.engine.clone())
    }

    fn session(&self, id: &SessionId) -> Session {
        Session::by_id(self.sessions(), id)
    }
}

/// Creates a session and answers with its metadata.
#[derive(Debug, Clone, Message)]
#[rtype(result = "Result<Info, Error>")]
pub struct Create(Option<(SessionId, String)>);

impl Create {
    /// A new parent.
    pub fn parent() -> Self {
        Self(None)
    }

    /// The child `key` of `parent`, unless it exists.
    pub fn child(parent: &SessionId, key: impl Into<String>) -> Self {
        Self(Some((parent.parent(), key.into())))
    }
}

impl Handler<Create> for Supervisor {
    type Result = ResponseFuture<Result<Info, Error>>;

    fn handle(&mut self, Create(child): Create, _: &mut Context<Self>) -> Self::Result {
        let sessions = self.sessions();
        Box::pin(async move {
            match child {
                Some((parent, key)) => {
                    Session::by_id(sessions, &parent).child(&key)?.create().await
                }
                None => sessions.create_parent().await,
            }
        })
    }
}

/// Answers with a handle on a session, which offers every other call.
#[derive(Debug, Clone, Message)]
#[rtype(result = "Result<Session, Error>")]
pub struct Open(SessionId);

impl Open {
    /// For the session `id`.
    pub fn new(id: &SessionId) -> Self {
        Self(id.clone())
    }
}

impl Handler<Open> for Supervisor {
    type Result = ResponseFuture<Result<Session, Error>>;

    fn handle(&mut self, Open(id): Open, _: &mut Context<Self>) -> Self::Result {
        let sessions = self.sessions();
        Box::pin(async move { sessions.open(&id).await })
    }
}

/// Lists live sessions.
#[derive(Debug, Clone, Message)]
#[rtype(result = "Result<Vec<Info>, Error>")]
pub struct List(Listing);

#[derive(Debug, Clone)]
enum Listing {
    Parents(Option<SessionId>, usize),
    Children(SessionId),
}

impl List {
    /// Up to `limit` parents in the order of their ids, starting after `after`.
    pub fn parents(after: Option<&SessionId>, limit: usize) -> Self {
        Self(Listing::Parents(after.cloned(), limit))
    }

    /// The children of `parent`. Listing them resets no idle timeout.
    pub fn children(parent: &SessionId) -> Self {
        Self(Listing::Children(parent.parent()))
    }
}

impl Handler<List> for Supervisor {
    type Result = ResponseFuture<Result<Vec<Info>, Error>>;

    fn handle(&mut self, List(listing): List, _: &mut Context<Self>) -> Self::Result {
        let sessions = self.sessions();
        Box::pin(async move {
            match listing {
                Listing::Parents(after, limit) => sessions.list(after.as_ref(), limit).await,
                Listing::Children(parent) => {
                    Session::by_id(sessions, &parent).passive().children().await
                }
            }
        })
    }
}

/// Ends a session.
#[derive(Debug, Clone, Message)]
#[rtype(result = "Result<(), Error>")]
pub struct Invalidate(SessionId);

impl Invalidate {
    /// For the session `id`.
    pub fn new(id: &SessionId) -> Self {
        Self(id.clone())
    }
}

impl Handler<Invalidate> for Supervisor {
    type Result = ResponseFuture<Result<(), Error>>;

    fn handle(&mut self, Invalidate(id): Invalidate, _: &mut Context<Self>) -> Self::Result {
        let sessions = self.sessions();
        Box::pin(async move { sessions.invalidate(&id).await })
    }
}

/// Answers with this process's statistics.
#[derive(Debug, Clone, Default, Message)]
#[rtype(result = "Stats")]
#[non_exhaustive]
pub struct GetStats;

impl GetStats {
    /// The message.
    pub fn new() -> Self {
        Self
    }
}

impl Handler<GetStats> for Supervisor {
    type Result = MessageResult<GetStats>;

    fn handle(&mut self, _: GetStats, _: &mut Context<Self>) -> Self::Result {
        MessageResult(self.engine.stats())
    }
}

/// Begins the shutdown. The supervisor stops with it, so only [`Sessions::shutdown`] can tell how
/// it ended.
#[derive(Debug, Clone, Default, Message)]
#[rtype(result = "()")]
#[non_exhaustive]
pub struct Shutdown;

impl Shutdown {
    /// The message.
    pub fn new() -> Self {
        Self
    }
}

impl Handler<Shutdown> for Supervisor {
    type Result = ResponseFuture<()>;

    fn handle(&mut self, _: Shutdown, _: &mut Context<Self>) -> Self::Result {
        let engine = self.engine.clone();
        // A task like the other messages, so that those sent before it are admitted first.
        Box::pin(async move { engine.begin_shutdown() })
    }
}

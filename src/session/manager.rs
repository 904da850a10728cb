//! The handle on all sessions of an app.

use std::{
    fmt, iter,
    sync::{Arc, atomic::AtomicBool},
};

use futures_util::{StreamExt, TryStreamExt, stream};

use super::{CONCURRENT_CALLS, ClientInfo, RequestState, Session};
use crate::{
    Builder, Error, ErrorKind, Events, Info, SessionId, Stats,
    actor::{Engine, StopOnDrop},
    config::Cookie,
    model::{AccessDenied, Parent, ParentKind, StepContext},
};

/// All sessions of an app. Start it once with [`builder`](Self::builder), and wrap your routes in
/// its [`middleware`](Self::middleware). It also reaches sessions from outside a request.
///
/// Clones are cheap and share everything. When the last clone, middleware and [`Session`] are
/// dropped, it shuts down in the background. Behind the middleware it is also an extractor.
#[derive(Clone)]
pub struct Sessions(Arc<Inner>);

#[derive(Clone)]
struct Inner {
    engine: Arc<Engine>,
    /// `None` in the supervisor's own handles, which must not keep it running.
    owner: Option<Arc<Owner>>,
}

pub(crate) struct Owner {
    pub(crate) cookie: Cookie,
    pub(crate) has_warned_of_http: AtomicBool,
    _stop: StopOnDrop,
}

impl Sessions {
    /// Starts from the defaults: in memory, with a secure cookie.
    pub fn builder() -> Builder {
        Builder::new()
    }

    pub(crate) fn new(stop: StopOnDrop, cookie: Cookie) -> Self {
        let engine = stop.0.clone();
        let owner = Owner { cookie, has_warned_of_http: AtomicBool::new(false), _stop: stop };
        Self(Arc::new(Inner { engine, owner: Some(Arc::new(owner)) }))
    }

    pub(crate) fn unowned(engine: Arc<Engine>) -> Self {
        Self(Arc::new(Inner { engine, owner: None }))
    }

    /// Whether this is one of the supervisor's own handles, by which it answers messages.
    pub(super) fn serves_messages(&self) -> bool {
        self.0.owner.is_none()
    }

    /// A clone with a reference count of its own, so that workers do not contend for one.
    pub(crate) fn for_this_thread(&self) -> Self {
        Self(Arc::new(Inner::clone(&self.0)))
    }

    pub(crate) fn engine(&self) -> &Arc<Engine> {
        &self.0.engine
    }

    pub(crate) fn owner(&self) -> &Arc<Owner> {
        self.0.owner.as_ref().expect("the supervisor's handles never reach the app")
    }

    /// Creates a parent that no browser holds, for the app's own use, and returns a handle on it.
    ///
    /// # Errors
    /// At a limit, if the store fails, and after shutdown has begun.
    pub async fn create(&self) -> Result<Session, Error> {
        Ok(Session::by_id(self.clone(), self.create_parent().await?.id()))
    }

    pub(crate) async fn create_parent(&self) -> Result<Info, Error> {
        let request_state = RequestState::presenting(
            self.clone(),
            ParentKind::Browser,
            iter::empty(),
            ClientInfo::default(),
        );
        Session::new(request_state, None).create().await
    }

    /// A handle on the parent or child with this id. Opening resets no idle timeout.
    ///
    /// An id is public and proves nothing, so check that the caller may use this session.
    ///
    /// # Errors
    /// `NotFound` if there is no such session.
    pub async fn open(&self, id: &SessionId) -> Result<Session, Error> {
        let session = Session::by_id(self.clone(), id);
        match session.passive().info().await {
            Err(error) if error.kind() == ErrorKind::Ended => Err(AccessDenied::Unknown.into()),
            checked => checked.map(|_| session),
        }
    }

    /// Up to `limit` live parents in the order of their ids, starting after `after`. A shorter page
    /// is the last. With a shared store it covers all nodes. Listing resets no idle timeout.
    ///
    /// # Errors
    /// If the store fails, and after shutdown has begun.
    pub async fn list(&self, after: Option<&SessionId>, limit: usize) -> Result<Vec<Info>, Error> {
        self.list_as(after, limit, |parent, step| parent.info(None, &parent.root, step.policy))
            .await
    }

    pub(crate) async fn list_as<T: Send + 'static>(
        &self,
        after: Option<&SessionId>,
        limit: usize,
        describe: impl Fn(&Parent, &StepContext<'_>) -> T + Copy + Send + Sync + 'static,
    ) -> Result<Vec<T>, Error> {
        let look = move |parent: &Parent, step: &StepContext<'_>| {
            (parent.is_live() && parent.kind == ParentKind::Browser).then(|| describe(parent, step))
        };
        let (mut after, mut page) = (after.map(|id| id.parent), Vec::new());
        while page.len() < limit {
            let wanted = (limit - page.len()).min(1024);
            let ids = self.engine().list(after, wanted).await?;
            let is_last = ids.len() < wanted;
            after = ids.last().copied();
            let looks = stream::iter(ids).map(|id| self.engine().peek(id, look));
            let found: Vec<_> = looks.buffered(CONCURRENT_CALLS).try_collect().await?;
            page.extend(found.into_iter().flatten());
            if is_last {
                break;
            }
        }
        Ok(page)
    }

    /// Ends the parent or child with this id. It is not an error if there is none.
    ///
    /// # Errors
    /// If the store fails, and after shutdown has begun.
    pub async fn invalidate(&self, id: &SessionId) -> Result<(), Error> {
        Session::by_id(self.clone(), id).passive().invalidate().await
    }

    /// Statistics on the sessions in this process.
    pub fn stats(&self) -> Stats {
        self.engine().stats()
    }

    /// Subscribes to what this process does from now on. With a shared store, each event is sent by
    /// one node only.
    pub fn events(&self) -> Events {
        Events::new(self.engine().subscribe())
    }

    /// A signal for `HttpServer::shutdown_signal`, so that no socket or long poll holds up the
    /// server's graceful stop. At SIGINT or SIGTERM (Ctrl-C on Windows) it calls
    /// [`interrupt_waits`](Self::interrupt_waits) and resolves.
    ///
    /// ```no_run
    /// # use actix_web::{App, HttpServer};
    /// # async fn serve(sessions: actix_subsession::Sessions) -> std::io::Result<()> {
    /// let server = HttpServer::new(App::new).bind(("127.0.0.1", 8080))?;
    /// server.shutdown_signal(sessions.shutdown_signal()?).run().await?;
    /// Ok(sessions.shutdown().await?)
    /// # }
    /// ```
    ///
    /// # Errors
    /// If the signal handlers cannot be installed.
    ///
    /// # Panics
    /// Outside a tokio runtime.
    pub fn shutdown_signal(&self) -> std::io::Result<impl Future<Output = ()> + Send + use<>> {
        self.engine().interrupt_waits_at_signal()
    }

    /// Makes every [`Session::ended`], now and later, return `ShuttingDown`. All other calls go on.
    ///
    /// Call it when the server begins to stop, if the app has a stop signal of its own.
    pub fn interrupt_waits(&self) {
        self.engine().interrupt_waits();
    }

    /// Stops admitting calls, finishes those admitted, stops the parents, closes the store and
    /// joins the threads. Sessions in a store live on; those in memory end.
    ///
    /// It can be called again, with the same outcome, and goes on if the future is dropped.
    ///
    /// # Errors
    /// If it takes longer than `shutdown_timeout`, or the store fails to close.
    pub async fn shutdown(&self) -> Result<(), Error> {
        self.engine().shutdown().await
    }
}

impl fmt::Debug for Sessions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Sessions").field(&self.stats()).finish()
    }
}

//! Questions about sessions that do not count as using them.
//!
//! With a store the store has the answer, since it knows of parents that are not loaded here.
//! Without one the supervisor has it.

use tokio::sync::oneshot;
use uuid::Uuid;

use super::{Engine, Footprint, Job, JobKind};
use crate::{
    Error,
    model::{Parent, PrincipalHash, StepContext},
    store::Backend,
};

impl Engine {
    /// Reads a parent, live or not, without resetting an idle timeout or keeping it awake.
    pub(crate) async fn peek<T: Send + 'static>(
        &self,
        parent: Uuid,
        read: impl FnMut(&Parent, &StepContext<'_>) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (job, answer) = Job::peek(parent, JobKind::Peek, read);
        self.dispatch(job);
        answer.await.map_err(|_| Error::shutting_down())?
    }

    /// The next ids in ascending order. Some may belong to parents that have just ended.
    pub(crate) async fn list(&self, after: Option<Uuid>, limit: usize) -> Result<Vec<Uuid>, Error> {
        match self.open_store()? {
            Some(store) => store.list(after, limit).await,
            None => self.query(move |supervisor| supervisor.list(after, limit)).await,
        }
    }

    /// The parents that may hold a login of a principal with this name, in any realm.
    pub(crate) async fn find_by_login(&self, name: &str) -> Result<Vec<Uuid>, Error> {
        let principal = PrincipalHash::of(name);
        match self.open_store()? {
            Some(store) => store.find_by_login(&principal.to_string()).await,
            None => self.query(move |supervisor| supervisor.find_by_login(principal)).await,
        }
    }

    /// Returns once every timer that is due has been handled.
    pub(crate) async fn settle(&self) -> Result<Footprint, Error> {
        let (done, finished) = oneshot::channel();
        self.sweeps.send(done).await.map_err(|_| Error::shutting_down())?;
        finished.await.map_err(|_| Error::shutting_down())?;
        self.query(|supervisor| supervisor.footprint()).await
    }

    fn open_store(&self) -> Result<Option<&Backend>, Error> {
        if self.is_shutting_down() { Err(Error::shutting_down()) } else { Ok(self.store.as_ref()) }
    }
}

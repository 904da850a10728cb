//! Finishing work of several steps after its caller has gone.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use futures_util::future::BoxFuture;

use super::Sessions;

impl Sessions {
    /// Runs `work` in the caller's task. If that is dropped first, the supervisor's thread finishes
    /// it, so that it never stops between two steps.
    pub(crate) fn run_to_end<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> impl Future<Output = T> {
        RunToEnd { sessions: self, work: Some(Box::pin(work)) }
    }
}

struct RunToEnd<'a, T: Send + 'static> {
    sessions: &'a Sessions,
    work: Option<BoxFuture<'static, T>>,
}

impl<T: Send + 'static> Future for RunToEnd<'_, T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        // Taken out, so that work that panics is not run on.
        let mut work = self.work.take().expect("a future is not polled after its end");
        let poll = work.as_mut().poll(cx);
        self.work = poll.is_pending().then_some(work);
        poll
    }
}

impl<T: Send + 'static> Drop for RunToEnd<'_, T> {
    fn drop(&mut self) {
        if let Some(work) = self.work.take() {
            self.sessions.engine().spawn(async { drop(work.await) });
        }
    }
}

//! One call of a handle: from its plan, through the parent's actor, back to the caller.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use tokio::sync::oneshot;

use super::{
    RequestState, Session,
    request_state::{Address, Denial, Plan, Wish},
};
use crate::{
    Error, ErrorKind,
    actor::{Call, Job, JobKind, JobStatus, panicked},
    metrics::Operation,
    model::{
        AccessDenied, AccessRequest, Authority, CallOutcome, Digest, Parent, SessionMut,
        StepContext, Token, new_parent_id,
    },
};

/// What a call may do, which decides how it goes out.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum CallKind {
    /// Reads, or changes a session only if it exists.
    Read,
    /// Like `Read`, for what reaches the parent or the siblings.
    Family,
    /// Writes only if there is something to remove, which a birth hook may have put there.
    Erase,
    Write,
    /// Writes to a sibling.
    Fork,
    /// Writes, then replaces the token in the same step.
    Renew,
    /// May end the session, after which the request may start a fresh one.
    End,
    /// Waits until it is refused.
    Watch,
}

pub(crate) enum CallError {
    Refused(AccessDenied),
    Error(Error),
}

impl<E: Into<Error>> From<E> for CallError {
    fn from(error: E) -> Self {
        Self::Error(error.into())
    }
}

impl From<AccessDenied> for Error {
    fn from(refusal: AccessDenied) -> Self {
        match refusal {
            AccessDenied::Ended(reason) => {
                Self::new(ErrorKind::Ended, format!("the session has ended ({reason})"))
            }
            AccessDenied::Unknown => Self::new(ErrorKind::NotFound, "the session does not exist"),
            AccessDenied::JustRenewed | AccessDenied::Superseded => {
                Self::new(ErrorKind::Renewed, "another request has replaced the session's token")
            }
        }
    }
}

impl Session {
    /// Runs `work` in the parent's actor, as one step.
    pub(crate) async fn call<T: Send + 'static>(
        &self,
        intent: CallKind,
        work: impl FnMut(&mut SessionMut<'_, '_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let metrics = self.request_state().sessions.engine().metrics();
        let is_read = matches!(intent, CallKind::Read | CallKind::Family);
        let started = metrics.start(if is_read { Operation::Read } else { Operation::Write });
        let answer = self.try_call(intent, work).await.map_err(|failure| match failure {
            CallError::Refused(refusal) => refusal.into(),
            CallError::Error(error) => error,
        });
        metrics.finish_call(started, answer.as_ref().err());
        answer
    }

    pub(crate) async fn try_call<T: Send + 'static>(
        &self,
        intent: CallKind,
        mut work: impl FnMut(&mut SessionMut<'_, '_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, CallError> {
        let (request_state, mut founding) = (self.request_state(), false);
        loop {
            let wish = self.wish(intent, founding);
            let plan = request_state.plan(wish);
            let change = (wish.changes_token()
                && matches!(plan, Plan::Send { .. } | Plan::Vacant { .. }))
            .then(|| TokenChange(request_state.clone()));
            let (address, verify, token) = match plan {
                Plan::Send { address, verify } => {
                    let token =
                        (intent == CallKind::Renew).then(|| Token::generate(address.parent));
                    (address, verify, token.transpose()?)
                }
                Plan::Vacant { epoch, may_found: Ok(()) }
                    if founding || intent == CallKind::Renew =>
                {
                    let token = Token::generate(new_parent_id())?;
                    let access = self.founder_claim(token.digest());
                    (Address { parent: token.parent, access, epoch }, false, Some(token))
                }
                Plan::Vacant { may_found, .. } => {
                    // The browser's session lives on, so a logout must not seem to have worked.
                    if intent == CallKind::End && matches!(may_found, Err(Denial::JustRenewed)) {
                        return Err(Denial::JustRenewed.into());
                    }
                    let writes =
                        may_found.is_ok() && matches!(intent, CallKind::Write | CallKind::Fork);
                    if !writes && let Some(answer) = self.rehearse(&mut work)? {
                        return Ok(answer);
                    }
                    may_found?;
                    founding = true;
                    continue;
                }
                Plan::Wait => {
                    request_state.token_is_settled().await;
                    continue;
                }
                Plan::Refused(refusal) => return Err(CallError::Refused(refusal)),
                Plan::Denied(denial) => return Err(denial.into()),
            };

            let (reply, answer) = oneshot::channel();
            let errand = Errand {
                session: self.clone(),
                address,
                intent,
                token,
                change,
                work,
                outcome: None,
                reply,
            };
            let purpose = if matches!(address.access.authority, Authority::Creator(..)) {
                JobKind::Create
            } else {
                JobKind::Use
            };
            request_state.sessions.engine().dispatch(Job::new(
                address.parent,
                purpose,
                verify,
                Box::new(errand),
            ));
            match answer.await.map_err(|_| Error::shutting_down())? {
                Reply::Done(answer) => return Ok(answer?),
                Reply::Refused(refusal, returned) => {
                    let wish = Wish { seen: self.seen(), ..wish };
                    if purpose == JobKind::Create || !request_state.recover(&address, wish, refusal)
                    {
                        return Err(CallError::Refused(refusal));
                    }
                    work = returned;
                }
            }
        }
    }

    fn founder_claim(&self, digest: Digest) -> AccessRequest {
        let authority = Authority::Creator(digest, self.request_state().kind);
        AccessRequest { authority, child: None, needs_current_token: false, passive: false }
    }

    /// Answers a call on a parent that does not exist, with no actor. `None` if it would write.
    fn rehearse<T>(
        &self,
        work: &mut impl FnMut(&mut SessionMut<'_, '_>) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        let mut step =
            StepContext { memory_is_full: false, ..self.request_state().sessions.engine().step() };
        let mut parent = Parent::not_created(uuid::Uuid::nil());
        let access = self.founder_claim(Digest::default());
        let mut session =
            SessionMut::begin(&mut parent, &mut step, access, self.handle.key.as_ref(), &|| None)?;
        let answer =
            catch_unwind(AssertUnwindSafe(|| work(&mut session))).map_err(|_| panicked())??;
        Ok((!session.observed().created_parent).then_some(answer))
    }
}

/// The request's turn to change its token. It ends with the call, however that ends.
struct TokenChange(Arc<RequestState>);

impl Drop for TokenChange {
    fn drop(&mut self) {
        self.0.end_change();
    }
}

struct Errand<W, T> {
    session: Session,
    address: Address,
    intent: CallKind,
    token: Option<Token>,
    change: Option<TokenChange>,
    work: W,
    outcome: Option<Result<Admitted<T>, AccessDenied>>,
    reply: oneshot::Sender<Reply<W, T>>,
}

/// What the work answered, and what the visit showed.
type Admitted<T> = (Result<T, Error>, CallOutcome);

enum Reply<W, T> {
    Done(Result<T, Error>),
    Refused(AccessDenied, W),
}

impl<W: FnMut(&mut SessionMut<'_, '_>) -> Result<T, Error> + Send, T: Send> Call for Errand<W, T> {
    fn run(&mut self, parent: &mut Parent, step: &mut StepContext<'_>) -> JobStatus {
        let handle = &*self.session.handle;
        let client = || handle.request_state.client();
        let session =
            SessionMut::begin(parent, step, self.address.access, handle.key.as_ref(), &client);
        let outcome = session.map(|mut session| {
            if handle.request_state.forbids_creation() {
                session.forbid_creation();
            }
            let answer = (self.work)(&mut session).and_then(|answer| match &self.token {
                Some(token) if self.intent == CallKind::Renew => {
                    session.renew(token.digest()).map(|()| answer)
                }
                _ => Ok(answer),
            });
            if answer.is_ok() {
                handle.request_state.mark_recalled(&mut session);
            }
            (answer, session.observed())
        });
        let waits = self.intent == CallKind::Watch && outcome.is_ok();
        self.outcome = Some(outcome);
        if waits { JobStatus::Wait } else { JobStatus::Done }
    }

    // The ticket is settled here, so a new token reaches the response even if the caller is gone.
    fn finish(self: Box<Self>, failure: Option<Error>) {
        let Self { session, address, intent, token, change, work, outcome, reply } = *self;
        let answer = match (failure, outcome) {
            (Some(error), _) => Reply::Done(Err(error)),
            (None, Some(Ok((answer, observed)))) => {
                session.request_state().settle(&address, intent, observed, token);
                session.note(address.epoch, observed);
                Reply::Done(answer)
            }
            (None, Some(Err(refusal))) => Reply::Refused(refusal, work),
            (None, None) => return,
        };
        drop((change, session));
        let _ = reply.send(answer);
    }

    fn is_abandoned(&self) -> bool {
        self.reply.is_closed()
    }
}

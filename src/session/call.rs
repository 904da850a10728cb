//! One call of a handle: from its plan, through the parent's actor, back to the caller.
//!
//! A call is planned again, and its closure runs again, in three cases: its token was denied and
//! the request has another, it turns out to need a parent, or another node changed the parent first.
//! Only the last run counts.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use tokio::sync::oneshot;
use uuid::Uuid;

use super::{
    CallKind, Session,
    call_kind::{TokenChange, Writes},
    plan::{Plan, ResponseState, Target},
    request_state::TokenGuard,
    view::{View, ViewUse},
};
use crate::{
    Error,
    actor::{Call, Job, JobKind, JobStatus, Revision, panicked},
    metrics::Operation,
    model::{
        AccessDenied, AccessRequest, Authority, CallOutcome, Digest, Millis, Parent, SessionMut,
        StepContext, Token, new_parent_id,
    },
};

/// What a call does inside the actor.
pub(crate) trait Work<T>:
    FnMut(&mut SessionMut<'_, '_>) -> Result<T, Error> + Send + 'static
{
}

impl<T, F: FnMut(&mut SessionMut<'_, '_>) -> Result<T, Error> + Send + 'static> Work<T> for F {}

/// Keeps a denial apart from other failures, since some callers have an answer for it.
pub(super) enum CallError {
    Denied(AccessDenied),
    Failed(Error),
}

impl From<Error> for CallError {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Session {
    /// Runs `work` in the parent's actor, as one step.
    pub(crate) fn call<T: Send + 'static>(
        &self,
        kind: CallKind,
        work: impl FnMut(&mut SessionMut<'_, '_>) -> Result<T, Error> + Send + 'static,
    ) -> impl Future<Output = Result<T, Error>> {
        self.call_or(kind, work, |denied| Err(denied.into()))
    }

    /// Looks at the session. `look` gets no means to change it.
    pub(crate) fn read<T: Send + 'static>(
        &self,
        look: impl Fn(&SessionMut<'_, '_>) -> Result<T, Error> + Send + 'static,
    ) -> impl Future<Output = Result<T, Error>> {
        self.call(CallKind::Read, move |session| look(session))
    }

    /// Like [`read`](Self::read), with `None` if the session has ended or the handle lost access.
    pub(crate) fn read_if_live<T: Send + 'static>(
        &self,
        look: impl Fn(&SessionMut<'_, '_>) -> T + Send + 'static,
    ) -> impl Future<Output = Result<Option<T>, Error>> {
        self.call_or(CallKind::Read, move |session| Ok(Some(look(session))), |_| Ok(None))
    }

    /// Like [`call`](Self::call), with `if_denied` to answer a denial. It counts in the metrics.
    pub(crate) async fn call_or<T: Send + 'static>(
        &self,
        kind: CallKind,
        work: impl FnMut(&mut SessionMut<'_, '_>) -> Result<T, Error> + Send + 'static,
        if_denied: impl FnOnce(AccessDenied) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let metrics = self.sessions().engine().metrics();
        let operation = if kind.only_reads() { Operation::Read } else { Operation::Write };
        let started = metrics.start(operation);
        let answer = self.try_call(kind, work).await.or_else(|error| match error {
            CallError::Denied(denied) => if_denied(denied),
            CallError::Failed(error) => Err(error),
        });
        metrics.finish_call(started, answer.as_ref().err());
        answer
    }

    pub(super) async fn try_call<T: Send + 'static>(
        &self,
        kind: CallKind,
        mut work: impl FnMut(&mut SessionMut<'_, '_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, CallError> {
        let (request, traits) = (self.request_state(), kind.traits());
        if let Some(tokens) = request.cross_site.get().filter(|_| !self.is_merging) {
            self.merge_cross_site(tokens).await?;
        }
        // Set once the call is known to need a new parent, and so a token.
        let mut must_create = kind.renews();
        loop {
            let (plan, guard) = if must_create || traits.token_change != TokenChange::None {
                let Some((plan, guard)) = request.plan_token_change(self.options(kind)) else {
                    request.token_is_settled().await;
                    continue;
                };
                (plan, Some(guard))
            } else {
                (request.lock().planner.plan(self.options(kind)), None)
            };
            let (target, job_kind, verify, token) = match plan {
                Plan::Denied(denied) => return Err(CallError::Denied(denied)),
                Plan::Send { target, verify } => {
                    let token = kind.renews().then(|| Token::generate(target.parent));
                    let job_kind = if kind.only_reads() { JobKind::Read } else { JobKind::Write };
                    (target, job_kind, verify, token.transpose()?)
                }
                Plan::NoParent { epoch, can_create: Ok(()) } if must_create => {
                    let token = Token::generate(new_parent_id())?;
                    let access = AccessRequest {
                        renewal: kind.renewal(),
                        ..self.access_to_create(token.digest())
                    };
                    (
                        Target { parent: token.parent, access, epoch },
                        JobKind::Create,
                        false,
                        Some(token),
                    )
                }
                Plan::NoParent { can_create, .. } => {
                    if let Some(answer) = self.answer_without_parent(kind, can_create, &mut work)? {
                        return Ok(answer);
                    }
                    must_create = true;
                    continue;
                }
            };

            let (reply, answer) = oneshot::channel();
            let session = self.clone();
            let view_use = request.lock().begin_call(self.options(kind));
            let call = SessionCall {
                session,
                target,
                kind,
                token,
                guard,
                work,
                result: None,
                ran_at: 0,
                view_use,
                view: None,
                reply,
            };
            let job = Job::new(target.parent, job_kind, verify, Box::new(call));
            self.sessions().engine().dispatch(job);
            match answer.await.map_err(|_| Error::shutting_down())? {
                Reply::Done(answer) => return Ok(answer?),
                Reply::Confirmed(answer) => {
                    self.confirm_remember_me().await;
                    return Ok(answer?);
                }
                Reply::Denied(denied, returned) => {
                    let may_retry = job_kind != JobKind::Create
                        && request.lock().planner.should_retry(&target, self.options(kind), denied);
                    if !may_retry {
                        return Err(CallError::Denied(denied));
                    }
                    work = returned;
                }
            }
        }
    }

    fn access_to_create(&self, digest: Digest) -> AccessRequest {
        let authority = Authority::Creator(digest, self.request_state().kind);
        AccessRequest {
            authority,
            child: None,
            needs_current_token: false,
            passive: false,
            renewal: None,
        }
    }

    /// Answers a call of a request without a parent. `None` if it needs one, and may create it.
    fn answer_without_parent<T>(
        &self,
        kind: CallKind,
        can_create: Result<(), AccessDenied>,
        work: &mut impl Work<T>,
    ) -> Result<Option<T>, CallError> {
        let traits = kind.traits();
        match can_create {
            Ok(()) if traits.writes == Writes::Usually => return Ok(None),
            // The client's session may live on, so a logout must not seem to have worked.
            Err(denied @ (AccessDenied::JustRenewed | AccessDenied::InvalidBearer))
                if traits.token_change == TokenChange::Remove =>
            {
                return Err(CallError::Denied(denied));
            }
            _ => {}
        }
        match self.dry_run(work)? {
            None => can_create.map(|()| None).map_err(CallError::Denied),
            answer => Ok(answer),
        }
    }

    /// Runs `work` on an empty parent, with no actor. `None` if it wrote.
    fn dry_run<T>(&self, work: &mut impl Work<T>) -> Result<Option<T>, Error> {
        let mut step = StepContext { memory_is_full: false, ..self.sessions().engine().step() };
        let mut parent = Parent::not_created(Uuid::nil());
        let access = self.access_to_create(Digest::default());
        let mut session =
            SessionMut::begin(&mut parent, &mut step, access, self.child_key(), &|| None)?;
        let answer =
            catch_unwind(AssertUnwindSafe(|| work(&mut session))).map_err(|_| panicked())??;
        Ok((!session.outcome().created_parent).then_some(answer))
    }
}

/// A handle's call as the actor sees it.
struct SessionCall<W, T> {
    session: Session,
    target: Target,
    kind: CallKind,
    /// The token that the parent gets if the call creates or renews it.
    token: Option<Token>,
    guard: Option<TokenGuard>,
    work: W,
    /// What the last run gave.
    result: Option<Result<Admitted<T>, AccessDenied>>,
    ran_at: Millis,
    view_use: ViewUse,
    view: Option<View>,
    reply: oneshot::Sender<Reply<W, T>>,
}

type Admitted<T> = (Result<T, Error>, CallOutcome);

enum Reply<W, T> {
    Done(Result<T, Error>),
    /// The same, and the call was the first to present the token of a login.
    Confirmed(Result<T, Error>),
    /// The closure comes back, for another try.
    Denied(AccessDenied, W),
}

impl<W: Work<T>, T> SessionCall<W, T> {
    fn run_admitted(
        work: &mut W,
        kind: CallKind,
        token: Option<&Token>,
        request: &Arc<super::RequestState>,
        session: &mut SessionMut<'_, '_>,
    ) -> Result<T, Error> {
        if request.forbids_creation() {
            session.forbid_creation();
        }
        let answer = work(session)?;
        if let Some(token) = token.filter(|_| kind.renews()) {
            session.renew(token.digest())?;
            if request.lock().planner.response == ResponseState::Immediate {
                session.confirm_token();
            }
        }
        if request.client.is_cross_site && session.outcome().created_parent {
            session.set_cross_site(true);
        }
        if !kind.only_reads() {
            request.write_links(session);
        }
        Ok(answer)
    }
}

impl<W: Work<T>, T: Send> Call for SessionCall<W, T> {
    fn run(&mut self, parent: &mut Parent, step: &mut StepContext<'_>) -> JobStatus {
        let (request, key) = (self.session.request_state(), self.session.child_key());
        let client = || request.client();
        self.ran_at = step.now;
        let admitted = SessionMut::begin(parent, step, self.target.access, key, &client);
        let result = admitted.map(|mut session| {
            let token = self.token.as_ref();
            let answer =
                Self::run_admitted(&mut self.work, self.kind, token, request, &mut session);
            (answer, session.outcome())
        });
        let waits = self.kind.traits().waits && result.is_ok();
        self.result = Some(result);
        if waits { JobStatus::Wait } else { JobStatus::Done }
    }

    fn counts_as_read(&self) -> bool {
        self.view_use.may_count_as_read && matches!(self.result, Some(Ok((Ok(_), _))))
    }

    fn observe(&mut self, parent: &Parent, revision: Revision) {
        if self.view_use.wants_view && matches!(self.result, Some(Ok(_))) {
            self.view = View::new(&self.session, &self.target, self.ran_at, parent, revision);
        }
    }

    // The outcome is applied here and not by the caller, so that a new token reaches the response
    // even if the caller has stopped waiting.
    fn finish(self: Box<Self>, failure: Option<Error>) {
        let Self {
            session, target, kind, token, guard, work, result, view_use, view, reply, ..
        } = *self;
        let answer = match (failure, result) {
            (Some(error), _) => Reply::Done(Err(error)),
            (None, Some(Ok((answer, outcome)))) => {
                let mut locked = session.request_state().lock();
                locked.planner.apply_outcome(&target, kind, outcome, token);
                locked.view.install(view, view_use);
                session.pin_outcome(target.epoch, outcome);
                if outcome.confirmed { Reply::Confirmed(answer) } else { Reply::Done(answer) }
            }
            (None, Some(Err(denied))) => Reply::Denied(denied, work),
            (None, None) => return,
        };
        drop((guard, session));
        let _ = reply.send(answer);
    }

    fn is_abandoned(&self) -> bool {
        self.reply.is_closed()
    }

    fn only_reads(&self) -> bool {
        self.kind.only_reads()
    }

    // An actor may send a message without waiting for the answer to the one before.
    fn keeps_order(&self) -> bool {
        self.session.sessions().serves_messages()
    }

    fn was_denied(&self) -> bool {
        matches!(self.result, Some(Err(_)))
    }
}

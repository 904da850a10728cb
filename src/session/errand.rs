//! One call of a handle: from its plan, through the parent's actor, back to the caller.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use tokio::sync::oneshot;

use super::{
    Session, Ticket,
    ticket::{Address, Denial, Plan, Wish},
};
use crate::{
    Error, ErrorKind,
    actor::{Call, Flow, Job, Purpose, panicked},
    metrics::Operation,
    model::{Claim, Digest, Observed, Parent, Proof, Refusal, Token, Turn, Visit, new_parent_id},
};

/// What a call may do, which decides how it goes out.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Intent {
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

pub(crate) enum Failure {
    Refused(Refusal),
    Error(Error),
}

impl<E: Into<Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Error(error.into())
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Ended(reason) => {
                Self::new(ErrorKind::Ended, format!("the session has ended ({reason})"))
            }
            Refusal::Unknown => Self::new(ErrorKind::NotFound, "the session does not exist"),
            Refusal::JustRenewed | Refusal::Superseded => {
                Self::new(ErrorKind::Renewed, "another request has replaced the session's token")
            }
        }
    }
}

impl Session {
    /// Runs `work` in the parent's actor, as one step.
    pub(crate) async fn call<T: Send + 'static>(
        &self,
        intent: Intent,
        work: impl FnMut(&mut Visit<'_, '_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let metrics = self.ticket().sessions.engine().metrics();
        let is_read = matches!(intent, Intent::Read | Intent::Family);
        let started = metrics.start(if is_read { Operation::Read } else { Operation::Write });
        let answer = self.try_call(intent, work).await.map_err(|failure| match failure {
            Failure::Refused(refusal) => refusal.into(),
            Failure::Error(error) => error,
        });
        metrics.finish_call(started, answer.as_ref().err());
        answer
    }

    pub(crate) async fn try_call<T: Send + 'static>(
        &self,
        intent: Intent,
        mut work: impl FnMut(&mut Visit<'_, '_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Failure> {
        let (ticket, mut founding) = (self.ticket(), false);
        loop {
            let wish = self.wish(intent, founding);
            let plan = ticket.plan(wish);
            let change = (wish.changes_token()
                && matches!(plan, Plan::Send { .. } | Plan::Vacant { .. }))
            .then(|| TokenChange(ticket.clone()));
            let (address, verify, token) = match plan {
                Plan::Send { address, verify } => {
                    let token = (intent == Intent::Renew).then(|| Token::generate(address.parent));
                    (address, verify, token.transpose()?)
                }
                Plan::Vacant { epoch, may_found: Ok(()) }
                    if founding || intent == Intent::Renew =>
                {
                    let token = Token::generate(new_parent_id())?;
                    let claim = self.founder_claim(token.digest());
                    (Address { parent: token.parent, claim, epoch }, false, Some(token))
                }
                Plan::Vacant { may_found, .. } => {
                    // The browser's session lives on, so a logout must not seem to have worked.
                    if intent == Intent::End && matches!(may_found, Err(Denial::JustRenewed)) {
                        return Err(Denial::JustRenewed.into());
                    }
                    let writes =
                        may_found.is_ok() && matches!(intent, Intent::Write | Intent::Fork);
                    if !writes && let Some(answer) = self.rehearse(&mut work)? {
                        return Ok(answer);
                    }
                    may_found?;
                    founding = true;
                    continue;
                }
                Plan::Wait => {
                    ticket.token_is_settled().await;
                    continue;
                }
                Plan::Refused(refusal) => return Err(Failure::Refused(refusal)),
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
            let purpose = if matches!(address.claim.proof, Proof::Founder(..)) {
                Purpose::Found
            } else {
                Purpose::Use
            };
            ticket.sessions.engine().post(Job::new(
                address.parent,
                purpose,
                verify,
                Box::new(errand),
            ));
            match answer.await.map_err(|_| Error::shutting_down())? {
                Reply::Done(answer) => return Ok(answer?),
                Reply::Refused(refusal, returned) => {
                    let wish = Wish { seen: self.seen(), ..wish };
                    if purpose == Purpose::Found || !ticket.recover(&address, wish, refusal) {
                        return Err(Failure::Refused(refusal));
                    }
                    work = returned;
                }
            }
        }
    }

    fn founder_claim(&self, digest: Digest) -> Claim {
        let proof = Proof::Founder(digest, self.ticket().kind);
        Claim { proof, child: None, needs_current_token: false, passive: false }
    }

    /// Answers a call on a parent that does not exist, with no actor. `None` if it would write.
    fn rehearse<T>(
        &self,
        work: &mut impl FnMut(&mut Visit<'_, '_>) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        let mut turn = Turn { memory_is_full: false, ..self.ticket().sessions.engine().turn() };
        let mut parent = Parent::unborn(uuid::Uuid::nil());
        let claim = self.founder_claim(Digest::default());
        let mut visit =
            Visit::begin(&mut parent, &mut turn, claim, self.handle.key.as_ref(), &|| None)?;
        let answer =
            catch_unwind(AssertUnwindSafe(|| work(&mut visit))).map_err(|_| panicked())??;
        Ok((!visit.observed().founded).then_some(answer))
    }
}

/// The request's turn to change its token. It ends with the call, however that ends.
struct TokenChange(Arc<Ticket>);

impl Drop for TokenChange {
    fn drop(&mut self) {
        self.0.end_change();
    }
}

struct Errand<W, T> {
    session: Session,
    address: Address,
    intent: Intent,
    token: Option<Token>,
    change: Option<TokenChange>,
    work: W,
    outcome: Option<Result<Admitted<T>, Refusal>>,
    reply: oneshot::Sender<Reply<W, T>>,
}

/// What the work answered, and what the visit showed.
type Admitted<T> = (Result<T, Error>, Observed);

enum Reply<W, T> {
    Done(Result<T, Error>),
    Refused(Refusal, W),
}

impl<W: FnMut(&mut Visit<'_, '_>) -> Result<T, Error> + Send, T: Send> Call for Errand<W, T> {
    fn run(&mut self, parent: &mut Parent, turn: &mut Turn<'_>) -> Flow {
        let handle = &*self.session.handle;
        let client = || handle.ticket.client();
        let visit = Visit::begin(parent, turn, self.address.claim, handle.key.as_ref(), &client);
        let outcome = visit.map(|mut visit| {
            if handle.ticket.forbids_creation() {
                visit.forbid_creation();
            }
            let answer = (self.work)(&mut visit).and_then(|answer| match &self.token {
                Some(token) if self.intent == Intent::Renew => {
                    visit.renew(token.digest()).map(|()| answer)
                }
                _ => Ok(answer),
            });
            if answer.is_ok() {
                handle.ticket.mark_recalled(&mut visit);
            }
            (answer, visit.observed())
        });
        let waits = self.intent == Intent::Watch && outcome.is_ok();
        self.outcome = Some(outcome);
        if waits { Flow::Wait } else { Flow::Done }
    }

    // The ticket is settled here, so a new token reaches the response even if the caller is gone.
    fn finish(self: Box<Self>, failure: Option<Error>) {
        let Self { session, address, intent, token, change, work, outcome, reply } = *self;
        let answer = match (failure, outcome) {
            (Some(error), _) => Reply::Done(Err(error)),
            (None, Some(Ok((answer, observed)))) => {
                session.ticket().settle(&address, intent, observed, token);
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

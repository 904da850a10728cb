//! The actor that owns one parent and its children.

use std::{
    mem,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use actix::{
    Actor, ActorContext, ActorFutureExt, Addr, AsyncContext, Context, Handler, Message, WrapFuture,
    dev::channel::{self, AddressReceiver},
};

use super::{
    Engine,
    replica::{Batch, Replica},
    route::{Letter, Route},
    sleeper::Sleeper,
    supervisor::{Remains, Report},
    watchers::Watchers,
};
use crate::{
    Error,
    model::{EndReason, Event, Lifecycle, Millis, Parent, StepContext, Usage},
    store::{Version, record::has_unsaved_access_times},
};

/// How often a shared store is asked whether a watched session has ended on another node.
const POLL: Duration = Duration::from_millis(400);

/// How long timers leave a store alone after it failed.
const BACK_OFF: Millis = 1_000;

pub(super) struct ParentActor {
    route: Arc<Route>,
    parent: Parent,
    /// What the statistics hold for this parent.
    counted: Usage,
    /// `None` if it was woken only for a timer or a look.
    last_use: Option<Millis>,
    /// The deadline that the supervisor holds.
    deadline: Millis,
    owes_answer: bool,
    has_left: bool,
    watchers: Option<Box<Watchers>>,
    backing: Option<Box<Backing>>,
}

/// The part of the actor that exists only with a store.
#[derive(Default)]
struct Backing {
    version: Option<Version>,
    is_known: bool,
    next: Batch,
    /// A batch has the parent.
    is_busy: bool,
    has_failed: bool,
    is_polling: bool,
}

/// An actor on the way to its thread. Dropped, it hands its state back like a running one.
pub(super) struct Launch {
    actor: ParentActor,
    mailbox: AddressReceiver<ParentActor>,
}

impl Launch {
    pub(super) fn new(
        engine: &Arc<Engine>,
        replica: Replica,
        deadline: Millis,
    ) -> (Self, Arc<Route>) {
        let Replica { parent, version, is_known } = replica;
        let (sender, mailbox) = channel::channel(0);
        let route = Route::new(engine.clone(), Addr::new(sender));
        engine.counters.awake.fetch_add(1, Relaxed);
        engine.metrics().shift_awake(1);
        let actor = ParentActor {
            route: route.clone(),
            counted: parent.usage(),
            parent,
            last_use: None,
            deadline,
            owes_answer: false,
            has_left: false,
            watchers: None,
            backing: engine
                .store
                .is_some()
                .then(|| Box::new(Backing { version, is_known, ..Backing::default() })),
        };
        (Self { actor, mailbox }, route)
    }

    pub(super) fn start(self) {
        Context::with_receiver(self.mailbox).run(self.actor);
    }
}

impl Actor for ParentActor {
    type Context = Context<Self>;
}

impl Handler<Letter> for ParentActor {
    type Result = ();

    fn handle(&mut self, mut letter: Letter, ctx: &mut Context<Self>) {
        // actix empties the mailbox of an actor that is being dropped.
        if self.has_left || !ctx.state().alive() {
            return self.route.close();
        }
        let is_use = letter.job().is_use();
        if let Some(backing) = &mut self.backing {
            backing.next.letters.push(letter);
            let now = self.route.engine.now();
            self.last_use = self.last_use.max(is_use.then_some(now));
            return self.proceed(now, ctx);
        }
        let now = self.turn_in_memory(|parent, step| letter.job().run(parent, step));
        self.last_use = self.last_use.max(is_use.then_some(now));
        let answer = self.keep_if_waiting(letter).map(Letter::open);
        // Before the answer, so that its caller finds an ended parent's place free.
        self.proceed(now, ctx);
        if let Some(job) = answer {
            job.finish();
        }
    }
}

/// The parent's deadline has come. The answer is the next one, or its remains.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Remind;

impl Handler<Remind> for ParentActor {
    type Result = ();

    fn handle(&mut self, _: Remind, ctx: &mut Context<Self>) {
        if self.has_left || !ctx.state().alive() {
            return;
        }
        self.owes_answer = true;
        let now = self.route.engine.now();
        match &mut self.backing {
            Some(backing) => {
                backing.next.refresh |= backing.is_busy || self.parent.check_at() <= now
            }
            None => drop(self.turn_in_memory(|_, _| {})),
        }
        self.tend_watchers(Watchers::drop_abandoned);
        self.proceed(now, ctx);
    }
}

/// The route was closed from outside.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Leave;

impl Handler<Leave> for ParentActor {
    type Result = ();

    fn handle(&mut self, _: Leave, ctx: &mut Context<Self>) {
        if !self.has_left && ctx.state().alive() {
            self.proceed(self.route.engine.now(), ctx);
        }
    }
}

impl ParentActor {
    fn turn_in_memory(&mut self, work: impl FnOnce(&mut Parent, &mut StepContext<'_>)) -> Millis {
        let engine = &self.route.engine;
        let mut step = engine.step();
        self.parent.expire(&mut step);
        work(&mut self.parent, &mut step);
        let StepContext { now, events, changed, logins_changed, .. } = step;
        if logins_changed {
            engine
                .supervisor
                .do_send(Report::Logins(self.parent.id, self.parent.principal_hashes()));
        }
        if changed {
            self.announce(events);
        }
        now
    }

    /// Tells the statistics, the subscribers and the watchers what has taken effect.
    fn announce(&mut self, events: Vec<Event>) {
        let (engine, usage) = (&self.route.engine, self.parent.usage());
        engine.recount(mem::replace(&mut self.counted, usage), usage);
        engine.publish(events);
        if let Some(watchers) = &mut self.watchers {
            watchers.review(&mut self.parent, engine);
            self.tend_watchers(|_| {});
        }
    }

    fn keep_if_waiting(&mut self, mut letter: Letter) -> Option<Letter> {
        if !letter.job().waits() {
            return Some(letter);
        }
        self.route.set_watched(true);
        let watchers = self.watchers.get_or_insert_with(|| Box::new(Watchers::new()));
        watchers.add(letter, &self.route.engine);
        self.tend_watchers(|_| {});
        None
    }

    fn tend_watchers(&mut self, work: impl FnOnce(&mut Watchers)) {
        let Some(watchers) = &mut self.watchers else { return };
        work(watchers);
        if watchers.is_empty() {
            self.watchers = None;
            self.route.set_watched(false);
        }
    }

    /// Takes the next step: a batch for the store, leaving, or a word to the supervisor.
    fn proceed(&mut self, now: Millis, ctx: &mut Context<Self>) {
        let sleep_after = self.route.engine.settings.sleep_after;
        let sleep_at = match (&self.watchers, self.last_use) {
            (Some(_), _) => now.saturating_add(sleep_after.max(BACK_OFF)),
            (None, Some(last_use)) => last_use.saturating_add(sleep_after),
            (None, None) => now,
        };
        let is_done = sleep_at <= now || !self.parent.is_live();
        let mut check_at = self.parent.check_at();

        if let Some(backing) = &mut self.backing {
            if backing.is_busy {
                return;
            }
            let is_leaving = is_done || self.route.is_drained();
            backing.next.flush =
                is_leaving && !backing.has_failed && has_unsaved_access_times(&self.parent);
            if !backing.next.is_empty() {
                return self.send_batch(ctx);
            }
            if backing.has_failed {
                check_at = check_at.max(now + BACK_OFF);
            }
            self.poll_if_watched(ctx);
        }
        if (is_done && self.route.close_if_idle()) || self.route.is_drained() {
            return self.leave(ctx);
        }
        let deadline = check_at.min(sleep_at).max(now + 1);
        if deadline < self.deadline || self.owes_answer {
            self.deadline = deadline;
            let is_answer = mem::take(&mut self.owes_answer);
            self.route.engine.supervisor.do_send(Report::Deadline {
                parent: self.parent.id,
                deadline,
                is_answer,
            });
        }
    }

    fn send_batch(&mut self, ctx: &mut Context<Self>) {
        let Some(backing) = &mut self.backing else { return };
        backing.is_busy = true;
        let mut batch = mem::take(&mut backing.next);
        let (version, is_known) = (backing.version, backing.is_known);
        let mut replica = Replica { parent: self.take_parent(), version, is_known };
        let engine = self.route.engine.clone();
        let serving = async move {
            let store = engine.store.as_ref().expect("an actor has a backing only with a store");
            let started = Instant::now();
            let served = replica.serve(&engine, store, &mut batch).await;
            let timed_out = served.is_err() && started.elapsed() >= store.timeout;
            (replica, batch, served, timed_out)
        };
        ctx.spawn(serving.into_actor(self).map(
            |(replica, batch, served, timed_out), actor, ctx| {
                actor.finish_batch(replica, batch, served, timed_out, ctx);
            },
        ));
    }

    fn finish_batch(
        &mut self,
        replica: Replica,
        batch: Batch,
        served: Result<Vec<Event>, Error>,
        timed_out: bool,
        ctx: &mut Context<Self>,
    ) {
        let Some(backing) = &mut self.backing else { return };
        self.parent = replica.parent;
        (backing.version, backing.is_known) = (replica.version, replica.is_known);
        (backing.is_busy, backing.has_failed) = (false, served.is_err());
        match served {
            Ok(events) => {
                let answers: Vec<_> = batch
                    .letters
                    .into_iter()
                    .filter_map(|letter| self.keep_if_waiting(letter))
                    .collect();
                // With every watcher in place: a later call of the batch may have ended its session.
                self.announce(events);
                let answers: Vec<_> = answers.into_iter().map(Letter::open).collect();
                self.proceed(self.route.engine.now(), ctx);
                answers.into_iter().for_each(super::Job::finish);
            }
            Err(error) => {
                // Those queued meanwhile would otherwise wait out a second timeout.
                if timed_out {
                    mem::take(&mut backing.next).fail(&error);
                }
                self.announce(Vec::new());
                batch.fail(&error);
                self.proceed(self.route.engine.now(), ctx);
            }
        }
    }

    fn poll_if_watched(&mut self, ctx: &mut Context<Self>) {
        let is_shared = self.route.engine.store.as_ref().is_some_and(|store| store.is_shared);
        let Some(backing) = &mut self.backing else { return };
        if !is_shared || self.watchers.is_none() || mem::replace(&mut backing.is_polling, true) {
            return;
        }
        ctx.run_later(POLL, |actor, ctx| {
            actor.tend_watchers(Watchers::drop_abandoned);
            if let Some(backing) = &mut actor.backing {
                backing.is_polling = false;
                backing.next.refresh |= actor.watchers.is_some();
            }
            actor.proceed(actor.route.engine.now(), ctx);
        });
    }

    fn leave(&mut self, ctx: &mut Context<Self>) {
        if self.route.engine.is_shutting_down() {
            if self.backing.is_none() {
                self.turn_in_memory(|parent, step| parent.end(step, EndReason::Shutdown));
            }
            self.tend_watchers(|watchers| watchers.fail(&Error::shutting_down()));
        }
        self.hand_back();
        ctx.stop();
    }

    fn take_parent(&mut self) -> Parent {
        let placeholder = Parent::not_created(self.parent.id);
        mem::replace(&mut self.parent, placeholder)
    }

    fn hand_back(&mut self) {
        if mem::replace(&mut self.has_left, true) {
            return;
        }
        self.route.close();
        let (parent, engine) = (self.take_parent(), &self.route.engine);
        let (id, backing) = (parent.id, self.backing.as_deref());
        let remains = match parent.lifecycle {
            _ if backing.is_some_and(|backing| backing.is_busy || backing.has_failed) => {
                Remains::Nothing
            }
            Lifecycle::NotCreated | Lifecycle::Ended(EndReason::Unknown, _) => Remains::Nothing,
            Lifecycle::Ended(..) => Remains::Ended(Box::new(parent)),
            Lifecycle::Live => {
                let deadline = parent.next_expiry(engine.policy());
                Remains::Asleep(
                    Sleeper::pack(parent, backing.and_then(|backing| backing.version)),
                    deadline,
                )
            }
        };
        if !matches!(remains, Remains::Asleep(..)) {
            engine.recount(self.counted, Usage::default());
        }
        engine.counters.awake.fetch_sub(1, Relaxed);
        engine.metrics().shift_awake(-1);
        engine.supervisor.do_send(Report::Left(id, remains));
    }
}

impl Drop for ParentActor {
    fn drop(&mut self) {
        self.hand_back();
    }
}

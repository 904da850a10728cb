//! The store's thread and the queue in front of it.

use std::{
    collections::HashSet,
    sync::Arc,
    thread::{self, JoinHandle},
    time::SystemTime,
};

use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use uuid::Uuid;

use super::{
    engine::Engine,
    fault::Fault,
    layout::{self, Tables},
};
use crate::store::{Commit, Committed, Loaded, Version};

/// A call takes one slot, and one more for each [`SLOT_BYTES`] that it writes.
pub(super) const QUEUE_SLOTS: usize = 16_384;
const SLOT_BYTES: usize = 16 << 10;

/// Bounds how long a transaction keeps the calls behind it waiting.
const BATCH_CALLS: usize = 1_024;

pub(super) type Reply<T> = oneshot::Sender<Result<T, Fault>>;

pub(super) enum Call {
    Read(Read),
    Update(Update),
}

pub(super) enum Read {
    Load(Uuid, Option<Version>, Reply<Loaded>),
    Find(String, Reply<Vec<Uuid>>),
    List(Option<Uuid>, usize, Reply<Vec<Uuid>>),
}

pub(super) enum Update {
    Commit(Commit, Reply<Committed>),
    Claim(SystemTime, usize, Reply<Vec<Uuid>>),
}

enum Message {
    Call(Call, OwnedSemaphorePermit),
    Close,
}

pub(super) struct Worker {
    /// Bounded by `slots`, which lets a close through when the queue is full.
    queue: mpsc::UnboundedSender<Message>,
    slots: Arc<Semaphore>,
    /// Locked only to close.
    thread: Mutex<Option<Thread>>,
}

struct Thread {
    handle: JoinHandle<()>,
    closed: oneshot::Receiver<Result<(), Fault>>,
}

impl Worker {
    pub(super) async fn start<Lock>(
        open: impl FnOnce() -> Result<(Engine, Lock), Fault> + Send + 'static,
    ) -> Result<Self, Fault> {
        let (queue, inbox) = mpsc::unbounded_channel();
        let (tell_opened, opened) = oneshot::channel();
        let (tell_closed, closed) = oneshot::channel();
        let life = move || {
            let (mut engine, _lock) = open()?;
            let _ = tell_opened.send(());
            serve(&mut engine, inbox);
            engine.close()
        };
        let handle = thread::Builder::new()
            .name("session-file".to_owned())
            .spawn(move || drop(tell_closed.send(life())))?;
        let worker = Self {
            queue,
            slots: Arc::new(Semaphore::new(QUEUE_SLOTS)),
            thread: Mutex::new(Some(Thread { handle, closed })),
        };
        match opened.await {
            Ok(()) => Ok(worker),
            Err(_) => worker.close().await.and(Err(Fault::Stopped)),
        }
    }

    /// Queues the call when first polled. An update then runs even if this future is dropped.
    pub(super) async fn call<T>(&self, call: impl FnOnce(Reply<T>) -> Call) -> Result<T, Fault> {
        if self.slots.is_closed() {
            return Err(Fault::NotOpen);
        }
        let (reply, answer) = oneshot::channel();
        let call = call(reply);
        let slots = Arc::clone(&self.slots).try_acquire_many_owned(call.slots());
        let message = Message::Call(call, slots.map_err(|_| Fault::QueueFull)?);
        self.queue.send(message).map_err(|_| Fault::NotOpen)?;
        answer.await.unwrap_or(Err(Fault::Stopped))
    }

    pub(super) async fn close(&self) -> Result<(), Fault> {
        self.slots.close();
        let _ = self.queue.send(Message::Close);
        let mut running = self.thread.lock().await;
        let Some(thread) = running.as_mut() else {
            return Ok(());
        };
        let outcome = (&mut thread.closed).await;
        if let Some(thread) = running.take() {
            // That answer was the thread's last act, so this does not wait for the disk.
            let _ = thread.handle.join();
        }
        outcome.unwrap_or(Err(Fault::Stopped))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.queue.send(Message::Close);
        // Whoever gave up on `close`, at a deadline, must not be made to wait here instead.
        if !self.slots.is_closed()
            && let Some(thread) = self.thread.get_mut().take()
        {
            let _ = thread.handle.join();
        }
    }
}

fn serve(engine: &mut Engine, mut inbox: mpsc::UnboundedReceiver<Message>) {
    let mut messages = Vec::new();
    while inbox.blocking_recv_many(&mut messages, BATCH_CALLS) > 0 {
        let mut held_slots = Vec::new();
        let mut updates = Vec::new();
        let mut written = HashSet::new();
        let mut late_reads = Vec::new();
        for message in messages.drain(..) {
            let Message::Call(call, slots) = message else {
                inbox.close();
                continue;
            };
            held_slots.push(slots);
            match call {
                Call::Update(update) => {
                    if let Update::Commit(commit, _) = &update {
                        written.insert(commit.id);
                    }
                    updates.push(update);
                }
                // A read sees every commit queued before it, but waits only for those that matter.
                Call::Read(read @ Read::Load(id, ..)) if !written.contains(&id) => read.run(engine),
                Call::Read(read) => late_reads.push(read),
            }
        }
        if !updates.is_empty() {
            transact(engine, updates);
        }
        for read in late_reads {
            read.run(engine);
        }
    }
}

fn transact(engine: &mut Engine, mut updates: Vec<Update>) {
    let outcome = engine.write(|tables| {
        let answers = updates.iter().map(|update| update.run(tables));
        answers.collect::<Result<Vec<_>, _>>()
    });
    match outcome {
        Ok(answers) => {
            (updates.into_iter().zip(answers)).for_each(|(one, answer)| one.tell(answer))
        }
        // A claim copies a page for each session. The removal of a few makes room for more.
        Err(fault) if fault.is_no_room() && halve_lone_claim(&mut updates) => {
            transact(engine, updates)
        }
        Err(fault) if updates.len() == 1 || matches!(fault, Fault::InDoubt(_)) => {
            updates.into_iter().for_each(|one| one.fail(&fault));
        }
        // One write that does not fit, or that meets a damaged page, must not fail a logout.
        Err(_) => (updates.into_iter().filter(Update::is_awaited))
            .for_each(|one| transact(engine, vec![one])),
    }
}

fn halve_lone_claim(updates: &mut [Update]) -> bool {
    let [Update::Claim(_, limit @ 2.., _)] = updates else { return false };
    *limit /= 2;
    true
}

impl Call {
    fn slots(&self) -> u32 {
        let bytes = match self {
            Self::Update(Update::Commit(commit, _)) => (commit.write.iter())
                .flat_map(|write| &write.fields)
                .map(|(name, value)| name.len() + value.as_ref().map_or(0, Vec::len))
                .sum(),
            _ => 0,
        };
        // However large, a write can run beside the calls of an ordinary load.
        (1 + bytes / SLOT_BYTES).min(QUEUE_SLOTS / 2) as u32
    }
}

impl Read {
    fn run(self, engine: &mut Engine) {
        match self {
            Self::Load(id, known, reply) => {
                answer(reply, || engine.read(|transaction| layout::load(transaction, id, known)))
            }
            Self::Find(login, reply) => answer(reply, || {
                engine.read(|transaction| layout::find_by_login(transaction, &login))
            }),
            Self::List(after, limit, reply) => {
                answer(reply, || engine.read(|transaction| layout::list(transaction, after, limit)))
            }
        }
    }
}

fn answer<T>(reply: Reply<T>, read: impl FnOnce() -> Result<T, Fault>) {
    if !reply.is_closed() {
        let _ = reply.send(read());
    }
}

/// What an [`Update`] will be told once its transaction is on disk.
enum Answer {
    Commit(Committed),
    Claim(Vec<Uuid>),
}

impl Update {
    fn run(&self, tables: &mut Tables<'_>) -> Result<Answer, Fault> {
        match self {
            Self::Commit(commit, _) => tables.commit(commit).map(Answer::Commit),
            Self::Claim(now, limit, _) => tables.claim(*now, *limit).map(Answer::Claim),
        }
    }

    fn tell(self, answer: Answer) {
        match (self, answer) {
            (Self::Commit(_, reply), Answer::Commit(committed)) => drop(reply.send(Ok(committed))),
            (Self::Claim(.., reply), Answer::Claim(ids)) => drop(reply.send(Ok(ids))),
            _ => unreachable!("`run` gives each update its own kind of answer"),
        }
    }

    fn fail(self, fault: &Fault) {
        match self {
            Self::Commit(_, reply) => drop(reply.send(Err(fault.clone()))),
            Self::Claim(.., reply) => drop(reply.send(Err(fault.clone()))),
        }
    }

    fn is_awaited(&self) -> bool {
        match self {
            Self::Commit(_, reply) => !reply.is_closed(),
            Self::Claim(.., reply) => !reply.is_closed(),
        }
    }
}

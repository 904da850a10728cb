//! The thread that does all the I/O, and the bounded queue in front of it.
//!
//! Updates that wait together share one transaction, and are answered once it is synced. A read sees
//! every commit that was queued before it.

use std::{
    collections::HashSet,
    sync::Arc,
    thread::{self, JoinHandle},
    time::SystemTime,
};

use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use uuid::Uuid;

use super::{
    error::FileError,
    layout::{self, Tables},
    transactions::Transactor,
};
use crate::store::{Commit, Committed, Loaded, Version};

/// A call takes one slot, and one more for each [`SLOT_BYTES`] that it writes.
pub(super) const QUEUE_SLOTS: usize = 16_384;
const SLOT_BYTES: usize = 16 << 10;

/// Bounds how long a transaction keeps the calls behind it waiting.
const BATCH_CALLS: usize = 1_024;

pub(super) type ReplySender<T> = oneshot::Sender<Result<T, FileError>>;

pub(super) enum IoRequest {
    Read(ReadRequest),
    Update(UpdateRequest),
}

pub(super) enum ReadRequest {
    Load(Uuid, Option<Version>, ReplySender<Loaded>),
    Find(String, ReplySender<Vec<Uuid>>),
    List(Option<Uuid>, usize, ReplySender<Vec<Uuid>>),
}

pub(super) enum UpdateRequest {
    Commit(Commit, ReplySender<Committed>),
    Claim(SystemTime, usize, ReplySender<Vec<Uuid>>),
}

enum QueueItem {
    IoRequest(IoRequest, OwnedSemaphorePermit),
    Close,
}

pub(super) struct IoThread {
    /// Bounded by `slots`, which lets a close through when the queue is full.
    queue: mpsc::UnboundedSender<QueueItem>,
    slots: Arc<Semaphore>,
    /// Locked only to close.
    thread: Mutex<Option<RunningThread>>,
}

struct RunningThread {
    handle: JoinHandle<()>,
    closed: oneshot::Receiver<Result<(), FileError>>,
}

impl IoThread {
    pub(super) async fn start<Lock>(
        open: impl FnOnce() -> Result<(Transactor, Lock), FileError> + Send + 'static,
    ) -> Result<Self, FileError> {
        let (queue, inbox) = mpsc::unbounded_channel();
        let (tell_opened, opened) = oneshot::channel();
        let (tell_closed, closed) = oneshot::channel();
        let life = move || {
            let (mut transactor, _lock) = open()?;
            let _ = tell_opened.send(());
            serve(&mut transactor, inbox);
            transactor.close()
        };
        let handle = thread::Builder::new()
            .name("session-file".to_owned())
            .spawn(move || drop(tell_closed.send(life())))?;
        let io_thread = Self {
            queue,
            slots: Arc::new(Semaphore::new(QUEUE_SLOTS)),
            thread: Mutex::new(Some(RunningThread { handle, closed })),
        };
        match opened.await {
            Ok(()) => Ok(io_thread),
            Err(_) => io_thread.close().await.and(Err(FileError::Stopped)),
        }
    }

    /// Queues the call when first polled. An update then runs even if this future is dropped.
    pub(super) async fn call<T>(
        &self,
        call: impl FnOnce(ReplySender<T>) -> IoRequest,
    ) -> Result<T, FileError> {
        if self.slots.is_closed() {
            return Err(FileError::NotOpen);
        }
        let (reply, answer) = oneshot::channel();
        let call = call(reply);
        let slots = Arc::clone(&self.slots).try_acquire_many_owned(call.slots());
        let message = QueueItem::IoRequest(call, slots.map_err(|_| FileError::QueueFull)?);
        self.queue.send(message).map_err(|_| FileError::NotOpen)?;
        answer.await.unwrap_or(Err(FileError::Stopped))
    }

    pub(super) async fn close(&self) -> Result<(), FileError> {
        self.slots.close();
        let _ = self.queue.send(QueueItem::Close);
        let mut running = self.thread.lock().await;
        let Some(thread) = running.as_mut() else {
            return Ok(());
        };
        let outcome = (&mut thread.closed).await;
        if let Some(thread) = running.take() {
            // That answer was the thread's last act, so this does not wait for the disk.
            let _ = thread.handle.join();
        }
        outcome.unwrap_or(Err(FileError::Stopped))
    }
}

impl Drop for IoThread {
    fn drop(&mut self) {
        let _ = self.queue.send(QueueItem::Close);
        // Whoever gave up on `close`, at a deadline, must not be made to wait here instead.
        if !self.slots.is_closed()
            && let Some(thread) = self.thread.get_mut().take()
        {
            let _ = thread.handle.join();
        }
    }
}

fn serve(transactor: &mut Transactor, mut inbox: mpsc::UnboundedReceiver<QueueItem>) {
    let mut messages = Vec::new();
    while inbox.blocking_recv_many(&mut messages, BATCH_CALLS) > 0 {
        let mut held_slots = Vec::new();
        let mut updates = Vec::new();
        let mut written = HashSet::new();
        let mut late_reads = Vec::new();
        for message in messages.drain(..) {
            let QueueItem::IoRequest(call, slots) = message else {
                inbox.close();
                continue;
            };
            held_slots.push(slots);
            match call {
                IoRequest::Update(update) => {
                    if let UpdateRequest::Commit(commit, _) = &update {
                        written.insert(commit.id);
                    }
                    updates.push(update);
                }
                // A read sees every commit queued before it, but waits only for those that matter.
                IoRequest::Read(read @ ReadRequest::Load(id, ..)) if !written.contains(&id) => {
                    read.run(transactor)
                }
                IoRequest::Read(read) => late_reads.push(read),
            }
        }
        if !updates.is_empty() {
            transact(transactor, updates);
        }
        for read in late_reads {
            read.run(transactor);
        }
    }
}

fn transact(transactor: &mut Transactor, mut updates: Vec<UpdateRequest>) {
    let outcome = transactor.write(|tables| {
        let answers = updates.iter().map(|update| update.run(tables));
        answers.collect::<Result<Vec<_>, _>>()
    });
    match outcome {
        Ok(answers) => {
            (updates.into_iter().zip(answers)).for_each(|(one, answer)| one.send_result(answer))
        }
        // A claim copies a page for each session. The removal of a few makes room for more.
        Err(error) if error.is_no_room() && halve_lone_claim(&mut updates) => {
            transact(transactor, updates)
        }
        Err(error) if updates.len() == 1 || matches!(error, FileError::InDoubt(_)) => {
            updates.into_iter().for_each(|one| one.fail(&error));
        }
        // One write that does not fit, or that meets a damaged page, must not fail a logout.
        Err(_) => (updates.into_iter().filter(UpdateRequest::is_awaited))
            .for_each(|one| transact(transactor, vec![one])),
    }
}

fn halve_lone_claim(updates: &mut [UpdateRequest]) -> bool {
    let [UpdateRequest::Claim(_, limit @ 2.., _)] = updates else { return false };
    *limit /= 2;
    true
}

impl IoRequest {
    fn slots(&self) -> u32 {
        let bytes = match self {
            Self::Update(UpdateRequest::Commit(commit, _)) => (commit.write.iter())
                .flat_map(|write| &write.fields)
                .map(|(name, value)| name.len() + value.as_ref().map_or(0, Vec::len))
                .sum(),
            _ => 0,
        };
        // However large, a write can run beside the calls of an ordinary load.
        (1 + bytes / SLOT_BYTES).min(QUEUE_SLOTS / 2) as u32
    }
}

impl ReadRequest {
    fn run(self, transactor: &mut Transactor) {
        match self {
            Self::Load(id, known, reply) => answer(reply, || {
                transactor.read(|transaction| layout::load(transaction, id, known))
            }),
            Self::Find(login, reply) => answer(reply, || {
                transactor.read(|transaction| layout::find_by_login(transaction, &login))
            }),
            Self::List(after, limit, reply) => answer(reply, || {
                transactor.read(|transaction| layout::list(transaction, after, limit))
            }),
        }
    }
}

fn answer<T>(reply: ReplySender<T>, read: impl FnOnce() -> Result<T, FileError>) {
    if !reply.is_closed() {
        let _ = reply.send(read());
    }
}

/// What an [`UpdateRequest`] will be told once its transaction is on disk.
enum UpdateResult {
    Commit(Committed),
    Claim(Vec<Uuid>),
}

impl UpdateRequest {
    fn run(&self, tables: &mut Tables<'_>) -> Result<UpdateResult, FileError> {
        match self {
            Self::Commit(commit, _) => tables.commit(commit).map(UpdateResult::Commit),
            Self::Claim(now, limit, _) => tables.claim(*now, *limit).map(UpdateResult::Claim),
        }
    }

    fn send_result(self, answer: UpdateResult) {
        match (self, answer) {
            (Self::Commit(_, reply), UpdateResult::Commit(committed)) => {
                drop(reply.send(Ok(committed)))
            }
            (Self::Claim(.., reply), UpdateResult::Claim(ids)) => drop(reply.send(Ok(ids))),
            _ => unreachable!("`run` gives each update its own kind of answer"),
        }
    }

    fn fail(self, error: &FileError) {
        match self {
            Self::Commit(_, reply) => drop(reply.send(Err(error.clone()))),
            Self::Claim(.., reply) => drop(reply.send(Err(error.clone()))),
        }
    }

    fn is_awaited(&self) -> bool {
        match self {
            Self::Commit(_, reply) => !reply.is_closed(),
            Self::Claim(.., reply) => !reply.is_closed(),
        }
    }
}

//! Rules for calls that overlap, come from other threads or are cancelled.

use std::{sync::Arc, thread};

use futures_util::{
    FutureExt,
    future::{try_join, try_join_all},
};
use tokio::{runtime, sync::oneshot};
use uuid::Uuid;

use super::{
    CheckResult, ensure,
    expected::{ExpectedRecord, set, whole_now, write},
    indexes::{create_all, finds, indexed, login, same_ids},
};
use crate::store::{Committed, Sharing, Store, Write};

pub(super) async fn one_of_racing_commits_wins(store: Arc<impl Store>) -> CheckResult {
    let mut record = ExpectedRecord::absent(Uuid::new_v4());
    // The rounds race to create, to write, and to write against a delete at each place in the line.
    for round in 0..18_usize {
        let deleter = round.checked_sub(2).filter(|_| record.version.is_some());
        let commits: Vec<_> = (0..16)
            .map(|n| record.commit((deleter != Some(n)).then(|| write([set([n as u8], "won")]))))
            .collect();
        let answers = try_join_all(commits.iter().map(|one| store.commit(one.clone()))).await?;
        let winners: Vec<_> = (commits.iter().zip(&answers))
            .filter(|(_, answer)| **answer == Committed::Applied)
            .collect();
        ensure!(winners.len() == 1, "{} commits won", winners.len());
        let next = record.after(winners[0].0);
        for answer in answers {
            if let Committed::Conflict(loaded) = answer {
                next.matches(&record.updated_by(loaded)?)?;
            }
        }
        record = next;
        record.is_stored(&*store).await?;
    }
    Ok(())
}

pub(super) async fn a_load_never_sees_half_a_commit(store: Arc<impl Store>) -> CheckResult {
    let mut record = ExpectedRecord::create(&*store, every_field(0)).await?;
    for round in 1..30 {
        let commit = record.commit(every_field(round));
        let next = record.after(&commit);
        let loads = async {
            for _ in 0..4 {
                let seen = ExpectedRecord::load(&*store, record.id).await?;
                ensure!(seen == record || seen == next, "a load mixed two versions");
            }
            CheckResult::Ok(())
        };
        try_join(async { Ok(store.commit(commit).await?) }, loads).await?;
        record = next;
    }
    record.is_stored(&*store).await
}

pub(super) async fn racing_claims_share_no_record(store: Arc<impl Store>) -> CheckResult {
    let now = whole_now(&*store).await?;
    let due = create_all(&*store, (0..100).map(|_| indexed(now, &[]))).await?;
    let claims = try_join_all((0..8).map(|_| store.claim_due(now, 20))).await?;
    same_ids("the claims", claims.concat(), &due)
}

pub(super) async fn calls_work_from_other_runtimes(store: Arc<impl Store>) -> CheckResult {
    const THREADS: usize = 4;
    const INCREMENTS: usize = 10;
    let id = Uuid::new_v4();
    // The second wave finds out if the store came to depend on a runtime of the first.
    for wave in 1..=2 {
        let workers = (0..THREADS).map(|_| {
            let store = Arc::clone(&store);
            on_own_runtime(async move {
                for _ in 0..INCREMENTS {
                    increment(&*store, id).await?;
                }
                store.claim_due(store.now().await?, 10).await?;
                finds(&*store, 1, &[]).await?;
                same_ids("the list", store.list(None, 10).await?, &[id])
            })
        });
        try_join_all(workers).await?;
        let (counted, made) =
            (count(&ExpectedRecord::load(&*store, id).await?), wave * THREADS * INCREMENTS);
        ensure!(counted == made, "{made} increments gave {counted}");
    }
    Ok(())
}

pub(super) async fn a_dropped_commit_is_all_or_nothing(store: Arc<impl Store>) -> CheckResult {
    for round in 0..20 {
        let before = ExpectedRecord::create(&*store, every_field(0)).await?;
        let dropped = before.commit(every_field(1));
        let after = before.after(&dropped);
        abandon(store.commit(dropped), round % 4).await;

        let mut seen = ExpectedRecord::load(&*store, before.id).await?;
        ensure!(seen == before || seen == after, "a part of it was applied");
        let probe = seen.commit(write([set("probe", "")]));
        seen = match store.commit(probe.clone()).await? {
            Committed::Applied => seen.after(&probe),
            Committed::Conflict(loaded) => {
                ensure!(
                    store.sharing() == Sharing::Shared,
                    "an exclusive store applied it after a load that did not see it"
                );
                after.matches(&seen.updated_by(loaded)?)?;
                after
            }
        };
        seen.is_stored(&*store).await?;
    }
    Ok(())
}

pub(super) async fn dropped_reads_disturb_no_other_call(store: Arc<impl Store>) -> CheckResult {
    let ignored = ExpectedRecord::create(&*store, write([set("a", "ignored")])).await?;
    let mut record = ExpectedRecord::create(&*store, write([set("a", "wanted")])).await?;
    let now = whole_now(&*store).await?;
    for turns in 0..4 {
        abandon(store.load(ignored.id, None), turns).await;
        record.is_stored(&*store).await?;
        abandon(store.list(None, 10), turns).await;
        finds(&*store, 1, &[]).await?;
        abandon(store.find_by_login(&login(1)), turns).await;
        abandon(store.claim_due(now, 10), turns).await;
        abandon(store.now(), turns).await;
        record.apply(&*store, write([])).await?;
    }
    Ok(())
}

fn every_field(value: u8) -> Write {
    write((0..20).map(|name| set([name], [value])))
}

/// The counter is the length of a field.
fn count(record: &ExpectedRecord) -> usize {
    record.fields.get(&b"count"[..]).map_or(0, Vec::len)
}

async fn increment(store: &impl Store, id: Uuid) -> CheckResult {
    let mut held = ExpectedRecord::load(store, id).await?;
    loop {
        let next = write([set("count", vec![0; count(&held) + 1])]);
        let Committed::Conflict(loaded) = store.commit(held.commit(next)).await? else {
            return Ok(());
        };
        let current = held.updated_by(loaded)?;
        ensure!(current != held, "a conflict showed the expected version");
        held = current;
    }
}

/// Polls `call` once and then `turns` times more, and drops it, finished or not.
async fn abandon(call: impl Future, turns: usize) {
    let mut call = Box::pin(call);
    for turn in 0..=turns {
        if turn > 0 {
            tokio::task::yield_now().await;
        }
        if call.as_mut().now_or_never().is_some() {
            return;
        }
    }
}

/// Runs `work` as an HTTP worker would, and returns once its runtime is gone.
async fn on_own_runtime(work: impl Future<Output = CheckResult> + Send + 'static) -> CheckResult {
    let (done, result) = oneshot::channel();
    let runtime = || runtime::Builder::new_current_thread().enable_all().build();
    thread::Builder::new().spawn(move || {
        let _ = done.send(runtime().map(|runtime| runtime.block_on(work)));
    })?;
    result.await.map_err(|_| "it panicked on another thread")??
}

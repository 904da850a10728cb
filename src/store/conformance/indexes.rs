//! Rules of `claim_due`, `find_by_login` and `list`.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use futures_util::future::try_join_all;
use uuid::Uuid;

use super::{
    CheckResult, ensure,
    expected::{DAY, ExpectedRecord, set, whole_now, write},
};
use crate::store::{CLAIM, Store, Write};

const MILLISECOND: Duration = Duration::from_millis(1);

pub(super) async fn a_record_is_due_to_the_millisecond(store: Arc<impl Store>) -> CheckResult {
    let now = whole_now(&*store).await?;
    let never = Write { keep_for: None, ..write([]) };
    ExpectedRecord::create(&*store, never).await?;
    let centuries = DAY * 365 * 300;
    for due in [now - DAY, now, now + MILLISECOND, now + centuries] {
        let lasting = Write { keep_for: Some(centuries + DAY), ..indexed(due, &[]) };
        let mut record = ExpectedRecord::create(&*store, lasting).await?;
        claims(&*store, due - MILLISECOND, &[]).await?;
        claims(&*store, due, &[record.id]).await?;
        // Being due, or claimed, neither removes a record nor moves its version.
        record.is_stored(&*store).await?;
        record.apply(&*store, None).await?;
    }
    Ok(())
}

pub(super) async fn a_claim_hides_a_record_until_it_lapses(store: Arc<impl Store>) -> CheckResult {
    let due = whole_now(&*store).await?;
    let record = ExpectedRecord::create(&*store, indexed(due, &[])).await?;
    let mut now = due + DAY / 2;
    for _ in 0..3 {
        claims(&*store, now, &[record.id]).await?;
        claims(&*store, now, &[]).await?;
        now += CLAIM;
        claims(&*store, now - MILLISECOND, &[]).await?;
    }
    Ok(())
}

pub(super) async fn a_commit_replaces_the_due_time(store: Arc<impl Store>) -> CheckResult {
    let now = whole_now(&*store).await?;
    let mut record = ExpectedRecord::create(&*store, indexed(now, &[])).await?;
    // Later than before; then, while claimed, earlier than the claim's end and later than it.
    for due in [now + CLAIM, now + CLAIM + MILLISECOND, now + CLAIM * 9] {
        record.apply(&*store, indexed(due, &[])).await?;
        claims(&*store, due - MILLISECOND, &[]).await?;
        claims(&*store, due, &[record.id]).await?;
    }
    record.apply(&*store, write([])).await?;
    claims(&*store, now + DAY, &[]).await?;
    record.apply(&*store, indexed(now, &[])).await?;
    claims(&*store, now, &[record.id]).await
}

pub(super) async fn claims_fill_their_limit_and_reach_every_record(
    store: Arc<impl Store>,
) -> CheckResult {
    let now = whole_now(&*store).await?;
    let dues = (0..250).map(|n| indexed(now - MILLISECOND * (n % 5), &[]));
    let due = create_all(&*store, dues).await?;
    create_all(&*store, (0..20).map(|_| indexed(now + MILLISECOND, &[]))).await?;
    let mut claimed = Vec::new();
    for limit in [0, 1, 7, 200, 100, 100] {
        let ids = store.claim_due(now, limit).await?;
        let left = due.len() - claimed.len();
        ensure!(
            ids.len() == limit.min(left),
            "{} records were returned for a limit of {limit} with {left} due",
            ids.len()
        );
        claimed.extend(ids);
    }
    same_ids("the claims", claimed, &due)
}

pub(super) async fn a_claim_in_a_range_reaches_both_its_ends(
    store: Arc<impl Store>,
) -> CheckResult {
    let now = whole_now(&*store).await?;
    let mut due = create_all(&*store, (0..30).map(|_| indexed(now, &[]))).await?;
    due.sort_unstable();
    let mut claimed = Vec::new();
    for ids in due.chunks(10) {
        claimed.extend(store.claim_due_in(ids[0]..=ids[9], now, 100).await?);
        ensure!(ids.iter().all(|id| claimed.contains(id)), "a due record in the range was missed");
    }
    same_ids("the claims", claimed, &due)
}

pub(super) async fn logins_are_those_of_the_last_commit(store: Arc<impl Store>) -> CheckResult {
    let due = whole_now(&*store).await? + DAY;
    let mut one = ExpectedRecord::create(&*store, indexed(due, &[1, 2])).await?;
    let other = ExpectedRecord::create(&*store, indexed(due, &[2])).await?;
    finds(&*store, 1, &[one.id]).await?;
    finds(&*store, 2, &[one.id, other.id]).await?;
    finds(&*store, 3, &[]).await?;

    one.apply(&*store, indexed(due, &[3, 1])).await?;
    finds(&*store, 1, &[one.id]).await?;
    finds(&*store, 2, &[other.id]).await?;
    finds(&*store, 3, &[one.id]).await?;

    let many: Vec<u128> = (0..256).map(|n| u128::MAX - n).collect();
    one.apply(&*store, indexed(due, &many)).await?;
    finds(&*store, 1, &[]).await?;
    finds(&*store, many[0], &[one.id]).await?;
    finds(&*store, many[255], &[one.id]).await?;

    one.apply(&*store, write([])).await?;
    finds(&*store, many[0], &[]).await?;

    let crowd = create_all(&*store, (0..300).map(|_| indexed(due, &[4]))).await?;
    finds(&*store, 4, &crowd).await
}

pub(super) async fn a_write_without_reindex_keeps_the_indexes(
    store: Arc<impl Store>,
) -> CheckResult {
    let due = whole_now(&*store).await? + DAY / 2;
    let mut record = ExpectedRecord::create(&*store, indexed(due, &[1])).await?;
    let same =
        |value: &str| Write { fields: vec![set("a", value)], reindex: false, ..indexed(due, &[1]) };
    record.apply(&*store, same("1")).await?;
    finds(&*store, 1, &[record.id]).await?;
    claims(&*store, due - MILLISECOND, &[]).await?;
    claims(&*store, due, &[record.id]).await?;

    // The store must still know which entries to remove.
    record.apply(&*store, same("2")).await?;
    record.apply(&*store, write([])).await?;
    finds(&*store, 1, &[]).await?;
    claims(&*store, due + DAY, &[]).await
}

pub(super) async fn a_conflict_changes_no_index(store: Arc<impl Store>) -> CheckResult {
    let now = whole_now(&*store).await?;
    let mut record = ExpectedRecord::create(&*store, write([])).await?;
    let stale = record.clone();
    record.apply(&*store, indexed(now + CLAIM, &[1])).await?;
    for refused in [Some(indexed(now, &[2])), None] {
        record.refuses(&*store, &stale, refused).await?;
        finds(&*store, 1, &[record.id]).await?;
        finds(&*store, 2, &[]).await?;
        claims(&*store, now, &[]).await?;
        same_ids("the list", store.list(None, 10).await?, &[record.id])?;
    }
    claims(&*store, now + CLAIM, &[record.id]).await?;

    record.apply(&*store, None).await?;
    record.refuses(&*store, &stale, indexed(now, &[2])).await?;
    is_in_no_index(&*store, now + DAY, 2).await
}

pub(super) async fn a_delete_clears_the_indexes(store: Arc<impl Store>) -> CheckResult {
    let now = whole_now(&*store).await?;
    let mut claimed = ExpectedRecord::create(&*store, indexed(now, &[1])).await?;
    let mut waiting = ExpectedRecord::create(&*store, indexed(now + CLAIM, &[1])).await?;
    claims(&*store, now, &[claimed.id]).await?;
    claimed.apply(&*store, None).await?;
    finds(&*store, 1, &[waiting.id]).await?;
    waiting.apply(&*store, None).await?;
    is_in_no_index(&*store, now + DAY, 1).await
}

pub(super) async fn ids_are_listed_in_ascending_pages(store: Arc<impl Store>) -> CheckResult {
    let mut ids = create_all(&*store, (0..120).map(|_| write([]))).await?;
    for id in [Uuid::nil(), Uuid::max()] {
        ExpectedRecord::absent(id).apply(&*store, write([])).await?;
        ids.push(id);
    }
    ids.sort_unstable();

    // A cursor need not be the id of a record: that record may be gone by the next page.
    let cursors = [ids[0], ids[1], ids[60], ids[120], ids[121], Uuid::new_v4()];
    for after in cursors.map(Some).into_iter().chain([None]) {
        for limit in [0, 1, 7, 122, 1_000] {
            let later = ids.iter().copied().filter(|id| Some(*id) > after);
            let wanted: Vec<Uuid> = later.take(limit).collect();
            let page = store.list(after, limit).await?;
            let what = format!("the page of {limit} after {after:?}");
            ensure!(page.is_sorted(), "{what} is not in ascending order");
            same_ids(&what, page, &wanted)?;
        }
    }
    Ok(())
}

pub(super) fn indexed(due: SystemTime, logins: &[u128]) -> Write {
    Write { due: Some(due), logins: logins.iter().copied().map(login).collect(), ..write([]) }
}

pub(super) fn login(number: u128) -> String {
    format!("{number:032x}")
}

pub(super) async fn create_all(
    store: &impl Store,
    writes: impl Iterator<Item = Write>,
) -> CheckResult<Vec<Uuid>> {
    let writes: Vec<Write> = writes.collect();
    let mut ids = Vec::new();
    for chunk in writes.chunks(50) {
        let creations = chunk.iter().map(|one| ExpectedRecord::create(store, one.clone()));
        ids.extend(try_join_all(creations).await?.iter().map(|made| made.id));
    }
    Ok(ids)
}

pub(super) fn same_ids(what: &str, mut found: Vec<Uuid>, wanted: &[Uuid]) -> CheckResult {
    let missing = wanted.iter().filter(|id| !found.contains(id)).count();
    let mut wanted = wanted.to_vec();
    wanted.sort_unstable();
    found.sort_unstable();
    ensure!(
        found == wanted,
        "{what} gave {} ids and should give {}, of which {missing} are missing",
        found.len(),
        wanted.len()
    );
    Ok(())
}

async fn claims(store: &impl Store, now: SystemTime, wanted: &[Uuid]) -> CheckResult {
    let found = store.claim_due(now, 100).await?;
    same_ids(&format!("a claim at {now:?}"), found, wanted)
}

pub(super) async fn finds(store: &impl Store, number: u128, wanted: &[Uuid]) -> CheckResult {
    let login = login(number);
    let found = store.find_by_login(&login).await?;
    same_ids(&format!("the search for {login}"), found, wanted)
}

async fn is_in_no_index(store: &impl Store, now: SystemTime, login: u128) -> CheckResult {
    finds(store, login, &[]).await?;
    claims(store, now, &[]).await?;
    same_ids("the list", store.list(None, 10).await?, &[])
}

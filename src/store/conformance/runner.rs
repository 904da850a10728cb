//! The list of rules, and the running of each on a store of its own.

use std::{any::Any, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::FutureExt;

use super::{concurrency, indexes, records};
use crate::store::Store;

/// Long enough for a slow disk on a busy machine; it only turns a hang into a failure.
const RULE_TIMEOUT: Duration = Duration::from_secs(120);

/// What a store did wrong.
type Violation = Box<dyn std::error::Error + Send + Sync>;
pub(super) type CheckResult<T = ()> = Result<T, Violation>;

macro_rules! ensure {
    ($holds:expr, $($violation:tt)+) => {
        if !$holds {
            return Err(format!($($violation)+).into());
        }
    };
}
pub(super) use ensure;

/// Runs each rule against a store of its own.
///
/// `make_store` must give a new, empty, unopened store each time. The suite opens it, and closes and
/// drops it before asking for the next. It never sleeps, so it cannot see a record being dropped
/// after its `keep_for`, nor what survives a crash: test those yourself.
///
/// Call it on a tokio runtime whose clock is not paused. Later releases may add rules.
///
/// # Panics
///
/// At the first rule that the store breaks, with the rule's name and what happened. An error, a
/// panic or a hang in the store breaks the rule that met it.
pub async fn run<S: Store>(mut make_store: impl FnMut() -> S) {
    macro_rules! check {
        ($($topic:ident::$rule:ident,)+) => {$(
            if let Err(violation) = Box::pin(run_check(make_store(), $topic::$rule)).await {
                panic!("the store breaks the rule `{}`: {violation}", stringify!($rule));
            }
        )+};
    }
    check! {
        records::a_new_store_is_empty,
        records::a_commit_changes_only_the_fields_it_names,
        records::a_write_without_fields_keeps_the_record,
        records::a_commit_needs_the_expected_version,
        records::versions_are_compared_exactly,
        records::any_known_version_leads_to_the_current_state,
        records::a_deleted_record_leaves_nothing_behind,
        records::names_and_values_are_opaque_bytes,
        records::large_values_are_kept,
        records::one_commit_holds_thousands_of_fields,
        records::records_do_not_affect_each_other,
        records::the_clock_tells_the_time,
        indexes::a_record_is_due_to_the_millisecond,
        indexes::a_claim_hides_a_record_until_it_lapses,
        indexes::a_commit_replaces_the_due_time,
        indexes::claims_fill_their_limit_and_reach_every_record,
        indexes::a_claim_in_a_range_reaches_both_its_ends,
        indexes::logins_are_those_of_the_last_commit,
        indexes::a_write_without_reindex_keeps_the_indexes,
        indexes::a_conflict_changes_no_index,
        indexes::a_delete_clears_the_indexes,
        indexes::ids_are_listed_in_ascending_pages,
        concurrency::one_of_racing_commits_wins,
        concurrency::a_load_never_sees_half_a_commit,
        concurrency::racing_claims_share_no_record,
        concurrency::calls_work_from_other_runtimes,
        concurrency::a_dropped_commit_is_all_or_nothing,
        concurrency::dropped_reads_disturb_no_other_call,
    }
}

async fn run_check<S: Store, F>(mut store: S, rule: impl FnOnce(Arc<S>) -> F) -> CheckResult
where
    F: Future<Output = CheckResult>,
{
    let check = async move {
        store.open().await?;
        let store = Arc::new(store);
        let result = rule(Arc::clone(&store)).await;
        let closed = store.close().await;
        result.and(closed.map_err(Violation::from))
    };
    match tokio::time::timeout(RULE_TIMEOUT, AssertUnwindSafe(check).catch_unwind()).await {
        Ok(Ok(result)) => result,
        Ok(Err(panic)) => Err(format!("it panicked: {}", panic_text(&*panic)).into()),
        Err(_) => Err(format!("it did not finish in {RULE_TIMEOUT:?}").into()),
    }
}

pub(super) fn panic_text(panic: &(dyn Any + Send)) -> &str {
    let owned = panic.downcast_ref::<String>().map(String::as_str);
    owned.or_else(|| panic.downcast_ref::<&str>().copied()).unwrap_or("no message")
}

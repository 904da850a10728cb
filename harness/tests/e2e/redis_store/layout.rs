//! What the store makes of keys that it finds. `layout-1.json` must open in every release.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use actix_subsession::store::{Fields, Loaded, RedisStore, Store, Version};
use harness::redis::Redis;
use uuid::{Uuid, uuid};

use super::open;

const FULL: Uuid = uuid!("00000000-0000-4000-8000-000000000001");
const FULL_KEY: &str = "subsession:{012m}:s:00000000-0000-4000-8000-000000000001";
const EMPTY: Uuid = uuid!("ff000000-0000-4000-8000-000000000002");
const LOGIN: &str = "0123456789abcdef0123456789abcdef";

async fn fixture() -> (Redis, RedisStore) {
    let redis = Redis::start().await;
    let commands: Vec<Vec<String>> = serde_json::from_str(include_str!("layout-1.json")).unwrap();
    commands.iter().for_each(|command| redis.run(command));
    let store = open(RedisStore::new(redis.url())).await;
    (redis, store)
}

#[tokio::test]
async fn keys_of_layout_1_open_with_their_history_and_indexes() {
    let (_redis, store) = fixture().await;
    let fields = [("a", "3"), ("b", "1"), ("#id", "2")].map(|(n, v)| (n.into(), v.into()));
    let whole = Loaded::Whole(Version(0xa3), fields.into());
    assert_eq!(store.load(FULL, None).await.unwrap(), whole);
    assert_eq!(store.load(FULL, Some(Version(0xa0))).await.unwrap(), whole);
    assert_eq!(store.load(FULL, Some(Version(0xa3))).await.unwrap(), Loaded::Unchanged);
    let changes = [("a", Some("3")), ("gone", None), ("#id", Some("2"))];
    let changes = changes.map(|(name, value)| (name.into(), value.map(Vec::from))).to_vec();
    let since_first = store.load(FULL, Some(Version(0xa1))).await.unwrap();
    assert_eq!(since_first, Loaded::Changes(Version(0xa3), changes));
    let empty = Loaded::Whole(Version(u64::MAX), Fields::new());
    assert_eq!(store.load(EMPTY, None).await.unwrap(), empty);

    assert_eq!(store.list(None, 10).await.unwrap(), [FULL, EMPTY]);
    assert_eq!(store.find_by_login(LOGIN).await.unwrap(), [FULL]);
    let at = |millis| UNIX_EPOCH + Duration::from_millis(millis);
    assert!(store.claim_due(at(1_700_000_000_122), 10).await.unwrap().is_empty());
    assert_eq!(store.claim_due(at(1_700_000_000_123), 10).await.unwrap(), [FULL]);
}

#[tokio::test]
async fn an_evicted_or_corrupt_record_is_absent_and_leaves_no_index_entry() {
    let damages: [&[&str]; 4] = [
        &["DEL", FULL_KEY],
        &["SET", FULL_KEY, "not a hash"],
        &["HDEL", FULL_KEY, "#v"],
        &["HSET", FULL_KEY, "#v", "1:short"],
    ];
    for damage in damages {
        let (redis, store) = fixture().await;
        redis.run(damage);
        for known in [None, Some(Version(0xa2)), Some(Version(0xa3))] {
            assert_eq!(store.load(FULL, known).await.unwrap(), Loaded::Missing, "{damage:?}");
        }
        assert!(store.claim_due(SystemTime::now(), 10).await.unwrap().is_empty());
        assert!(redis.keys().iter().all(|key| !key.contains("{012m}")), "{damage:?}");
        assert_eq!(store.list(None, 10).await.unwrap(), [EMPTY]);
    }
}

#[tokio::test]
async fn a_record_of_a_newer_layout_is_an_error_and_is_left_alone() {
    let (redis, store) = fixture().await;
    redis.run(&["HSET", FULL_KEY, "#v", "2:whatever comes"]);
    let before: Vec<u8> = redis.query(&["DUMP", FULL_KEY]);
    for known in [None, Some(Version(0xa3))] {
        let error = store.load(FULL, known).await.unwrap_err();
        assert!(error.to_string().contains("newer"), "{error}");
    }
    assert_eq!(store.claim_due(SystemTime::now(), 10).await.unwrap(), [FULL]);
    assert_eq!(redis.query::<Vec<u8>>(&["DUMP", FULL_KEY]), before);
}

#[tokio::test]
async fn another_prefix_or_database_shares_nothing() {
    let (redis, _) = fixture().await;
    let store = || RedisStore::new(redis.url());
    for other in [store().prefix("other"), store().database(1), RedisStore::new(redis.url() + "/2")]
    {
        let other = open(other).await;
        assert_eq!(other.load(FULL, None).await.unwrap(), Loaded::Missing);
        assert!(other.list(None, 10).await.unwrap().is_empty());
    }
}

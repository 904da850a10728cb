use std::{collections::BTreeMap, num::NonZeroU64};

use uuid::Uuid;

use super::*;
use crate::{
    EndReason,
    config::default_policy,
    model::{
        AccessRequest, Authority, Digest, Key, Lifecycle, Millis, Parent, ParentKind, Principal,
        SessionMut, StepContext,
    },
    store::{Commit, Fields, Version},
};

const NOW: Millis = 1_800_000_000_000;

fn fixture(name: &str) -> Fields {
    let files = [include_str!("format-1.json"), include_str!("format-1-logins.json")];
    let parse =
        |json| serde_json::from_str::<BTreeMap<String, BTreeMap<String, String>>>(json).unwrap();
    let mut records: BTreeMap<_, _> = files.into_iter().flat_map(parse).collect();
    records
        .remove(name)
        .unwrap()
        .into_iter()
        .map(|(name, value)| (name.into(), value.into()))
        .collect()
}

fn open(fields: &Fields) -> Result<Parent, Unreadable> {
    read_whole(&Parent::not_created(Uuid::nil()), fields, &default_policy())
}

/// The commit of one call on the child `key`, and the state after it.
fn step(
    stored: &Parent,
    now: Millis,
    key: &str,
    work: impl FnOnce(&mut SessionMut<'_, '_>),
) -> (Option<Commit>, Parent) {
    let (policy, key, mut parent) = (default_policy(), Key::stored(key), stored.clone());
    let mut step = StepContext::new(&policy, now);
    let access = AccessRequest {
        authority: Authority::Trusted,
        child: None,
        needs_current_token: false,
        passive: false,
        renewal: None,
    };
    work(&mut SessionMut::begin(&mut parent, &mut step, access, Some(&key), &|| None).unwrap());
    let diff = Diff { stored, version: Some(Version(1)), parent: &mut parent, is_shared: true };
    (diff.commit(&step, AccessTimes::Lagging), parent)
}

fn names(commit: Option<Commit>) -> Vec<String> {
    let fields = commit.map_or(Vec::new(), |commit| commit.write.unwrap().fields);
    fields.into_iter().map(|(name, _)| String::from_utf8(name).unwrap()).collect()
}

fn write_whole(mut parent: Parent) -> Fields {
    let (policy, stored) = (default_policy(), Parent::not_created(parent.id));
    let step = StepContext { changed: true, ..StepContext::new(&policy, NOW) };
    let diff =
        Diff { stored: &stored, version: Some(Version(1)), parent: &mut parent, is_shared: true };
    let fields = diff.commit(&step, AccessTimes::Swept).unwrap().write.unwrap().fields;
    fields.into_iter().map(|(name, value)| (name, value.unwrap())).collect()
}

#[test]
fn format_1_opens_whole() {
    let parent = open(&fixture("browser")).unwrap();
    assert_eq!(
        (parent.lifecycle, parent.kind, parent.generation, parent.last_serial),
        (Lifecycle::Live, ParentKind::Browser, 2, 3)
    );
    assert_eq!(
        (parent.digest, &*parent.previous_secrets),
        (Digest([0; 32]), &[(Digest([255; 32]), NOW - 5)][..])
    );
    assert_eq!((parent.watched, &*parent.ended_children), (true, &[(2, EndReason::Evicted)][..]));
    assert_eq!((parent.root.created, parent.root.accessed), (NOW - 9000, NOW));
    assert_eq!(parent.root.attributes.get("theme"), Some("\"dark\""));
    assert_eq!(parent.root.client.as_ref().unwrap().agent.as_deref(), Some("agent/1"));

    let [admin, shop] = &parent.children[..] else { panic!("{parent:?}") };
    assert_eq!(
        (admin.key.as_str(), admin.data.serial, admin.data.min_generation),
        ("admin:é", 3, 2)
    );
    assert_eq!(admin.data.idle, NonZeroU64::new(300_000));
    assert!(shop.data.attributes.iter().eq([("", "null"), ("cart:1", "[1,2.5,{\"ü\":true}]")]));
    let login = admin.data.login.as_ref().unwrap();
    assert_eq!(
        (&login.principal, login.authenticated),
        (&Principal::new("staff", "manager"), NOW - 5)
    );
    assert_eq!(
        (&login.aliases[0], &login.assumed[0]),
        (&Principal::new("directory", "m1"), &Principal::new("staff", "clerk"))
    );
    assert!(
        login.remembered_in().is_some()
            && login.client.as_ref().unwrap().address.unwrap().is_ipv6()
    );

    let recalled = open(&fixture("recalled")).unwrap();
    assert!(!login.is_link() && recalled.children[0].data.login.as_ref().unwrap().is_link());

    let remembered = open(&fixture("remembered")).unwrap();
    assert_eq!(
        (remembered.kind, remembered.children[0].data.login.as_ref().unwrap().id),
        (ParentKind::Remember, login.id)
    );
    assert_eq!(
        open(&fixture("ended")).unwrap().lifecycle,
        Lifecycle::Ended(EndReason::Invalidated, NOW)
    );
}

#[test]
fn a_pending_second_factor_is_stored_where_no_release_looks_for_a_login() {
    let parent = open(&fixture("pending")).unwrap();
    let admin = &parent.children[0].data;
    assert_eq!(admin.transient.as_ref().unwrap().first_factor.as_ref().unwrap().attempts_left, 4);
    assert!(admin.login.is_none() && parent.pending_token().is_some());
    assert_eq!(parent.principal_hashes(), [crate::model::PrincipalHash::of("customer")]);
}

#[test]
fn what_is_written_is_format_1() {
    for name in ["browser", "remembered", "recalled", "ended", "pending", "token", "parent_login"] {
        // The fixture is older than this optional member.
        let timeouts = format!(r#""timeouts":[900000,2400000,86400000,{}],"#, 30 * 86_400_000_u64);
        let mut written = write_whole(open(&fixture(name)).unwrap());
        let head = String::from_utf8(written[&b"p"[..]].clone()).unwrap();
        assert_eq!(head.contains(&timeouts), name != "ended", "{head}");
        written.insert(b"p".into(), head.replace(&timeouts, "").into());
        assert_eq!(written, fixture(name), "{name}");
    }
}

#[test]
fn only_what_changed_is_written_and_another_node_can_apply_it() {
    type Work = fn(&mut SessionMut<'_, '_>);
    let stored = open(&fixture("browser")).unwrap();
    let cases: [(&str, Work, &[&str]); 4] = [
        ("shop", |session| session.transact(|all| all.insert("n", 1)).unwrap(), &["a1:n"]),
        ("shop", |session| session.renew(Digest([1; 32])).unwrap(), &["p", "c1"]),
        ("shop", |session| session.end(EndReason::Revoked), &["p", "c1", "a1:", "a1:cart:1"]),
        ("new", |session| session.create().unwrap(), &["p", "c4", "a4:theme"]),
    ];
    for (key, work, expected) in cases {
        let (commit, parent) = step(&stored, NOW, key, work);
        let changes = commit.clone().unwrap().write.unwrap().fields;
        assert_eq!(names(commit), expected);
        assert_eq!(
            write_whole(read_changes(&stored, &changes, &default_policy()).unwrap()),
            write_whole(parent)
        );
    }
}

#[test]
fn a_last_access_is_stored_once_it_lags_by_a_twentieth_of_the_timeout() {
    let stored = open(&fixture("browser")).unwrap();
    assert!(names(step(&stored, NOW + 45_000, "shop", |_| ()).0).is_empty());
    assert_eq!(names(step(&stored, NOW + 45_001, "shop", |_| ()).0), ["p", "c1"]);
}

#[test]
fn a_reason_from_a_later_release_reads_as_unknown() {
    let mut fields = fixture("browser");
    let head = String::from_utf8(fields[&b"p"[..]].clone()).unwrap();
    fields.insert("p".into(), head.replace("evicted", "migrated").into());
    assert_eq!(*open(&fields).unwrap().ended_children, [(2, EndReason::Unknown)]);
}

#[test]
fn a_damaged_record_is_corrupt_and_a_later_format_is_newer() {
    let damage = [
        ("f", "0"),
        ("f", "x"),
        ("p", "{"),
        ("c1", "[]"),
        ("c0", ""),
        ("a1:n", "{"),
        ("a9:n", "1"),
        ("z", "1"),
        ("a01:n", "1"),
        ("a+1:n", "1"),
        ("c4", r#"{"key":"early","session":{"since":0,"created":0,"accessed":0}}"#),
    ];
    for (name, value) in damage {
        let mut fields = fixture("browser");
        fields.insert(name.into(), value.into());
        assert!(matches!(open(&fields), Err(Unreadable::Corrupt(_))), "{name}");
        fields.insert("f".into(), "2".into());
        assert_eq!(open(&fields).unwrap_err(), Unreadable::Newer(2));
    }
    for name in ["f", "p", "c1"] {
        let mut fields = fixture("browser");
        fields.remove(name.as_bytes());
        assert!(matches!(open(&fields), Err(Unreadable::Corrupt(_))), "{name}");
    }
}

#[test]
fn no_serial_is_given_twice() {
    let mut stored = open(&fixture("browser")).unwrap();
    stored.last_serial = u32::MAX;
    let (commit, _) = step(&stored, NOW, "new", |session| {
        assert_eq!(session.create().unwrap_err().kind(), crate::ErrorKind::TooManyChildren);
    });
    assert_eq!(commit, None);
}

use uuid::Uuid;

use super::{AccessDenied::*, Authority::*, *};
use crate::{
    config::default_policy,
    model::{Fingerprint, Millis, SessionMut},
};

const GRACE: Millis = 10_000;
const FIRST: Digest = Digest([1; 32]);
const SECOND: Digest = Digest([2; 32]);
const SHOP: Serial = 1;
const ADMIN: Serial = 2;
const GONE: Serial = 3;

fn secret(digest: Digest) -> Authority {
    Secret(digest, ParentKind::Browser)
}

fn request(authority: Authority, child: Option<Serial>) -> AccessRequest {
    AccessRequest { authority, child, needs_current_token: false, passive: false, renewal: None }
}

/// Runs one call at time zero. An empty key stands for the parent.
fn call(
    parent: &mut Parent,
    authority: Authority,
    key: &str,
    work: impl FnOnce(&mut SessionMut<'_, '_>),
) {
    let (policy, key) = (default_policy(), (!key.is_empty()).then(|| Key::stored(key)));
    let (mut step, access) = (StepContext::new(&policy, 0), request(authority, None));
    work(&mut SessionMut::begin(parent, &mut step, access, key.as_ref(), &|| None).unwrap());
}

/// A parent with the secret `FIRST`, the children `shop` and `admin`, and the ended child `gone`.
fn browser() -> Parent {
    let mut parent = Parent::not_created(Uuid::nil());
    call(&mut parent, Creator(FIRST, ParentKind::Browser), "shop", |it| it.create().unwrap());
    call(&mut parent, Trusted, "admin", |it| it.create().unwrap());
    call(&mut parent, Trusted, "gone", |it| it.create().unwrap());
    call(&mut parent, Trusted, "gone", |it| it.end(EndReason::Evicted));
    parent
}

fn renewed_at(key: &str) -> Parent {
    let mut parent = browser();
    call(&mut parent, Generation(0), key, |it| it.renew(SECOND).unwrap());
    parent
}

/// The serial of the child that the call is let in to, if that is alive.
fn admit(
    parent: &Parent,
    access: AccessRequest,
    key: &str,
    now: Millis,
) -> Result<Option<Serial>, AccessDenied> {
    let (policy, key) = (default_policy(), (!key.is_empty()).then(|| Key::stored(key)));
    let Admission { position, .. } =
        parent.admit(&access, key.as_ref(), &StepContext::new(&policy, now))?;
    Ok(position.map(|position| parent.children[position].data.serial))
}

#[test]
fn a_live_parent_admits_its_secret_and_never_a_later_child_in_place_of_a_pinned_one() {
    for (authority, pinned, key, expected) in [
        (secret(FIRST), None, "", Ok(None)),
        (secret(FIRST), None, "shop", Ok(Some(SHOP))),
        (secret(FIRST), None, "new", Ok(None)),
        (secret(SECOND), None, "shop", Err(Unknown)),
        (Secret(FIRST, ParentKind::Remember), None, "shop", Err(Unknown)),
        (Creator(FIRST, ParentKind::Browser), None, "shop", Err(Unknown)),
        (Generation(0), Some(SHOP), "shop", Ok(Some(SHOP))),
        (Generation(0), Some(GONE), "gone", Err(Ended(EndReason::Evicted))),
        (Trusted, Some(GONE), "shop", Err(Ended(EndReason::Evicted))),
        (Trusted, Some(9), "shop", Err(Ended(EndReason::Unknown))),
    ] {
        let actual = admit(&browser(), request(authority, pinned), key, 0);
        assert_eq!(actual, expected, "{authority:?} {pinned:?} {key}");
    }
}

#[test]
fn a_parent_that_is_not_alive_admits_only_its_creator() {
    let (absent, mut ended) = (Parent::not_created(Uuid::nil()), browser());
    call(&mut ended, Trusted, "", |it| it.end(EndReason::Revoked));
    for (parent, authority, pinned, expected) in [
        (&absent, Creator(FIRST, ParentKind::Browser), None, Ok(None)),
        (&absent, secret(Digest::default()), None, Err(Unknown)),
        (&absent, Trusted, None, Err(Ended(EndReason::Unknown))),
        (&ended, Creator(FIRST, ParentKind::Browser), None, Err(Unknown)),
        (&ended, secret(FIRST), None, Err(Unknown)),
        (&ended, Generation(0), None, Err(Ended(EndReason::Revoked))),
        (&ended, Generation(0), Some(SHOP), Err(Ended(EndReason::ParentEnded))),
        (&ended, Generation(0), Some(GONE), Err(Ended(EndReason::Evicted))),
    ] {
        let actual = admit(parent, request(authority, pinned), "shop", 0);
        assert_eq!(actual, expected, "{authority:?} {pinned:?}");
    }
}

#[test]
fn a_replaced_secret_is_told_from_an_unknown_one_for_the_grace_period() {
    for (digest, now, expected) in [
        (SECOND, 0, Ok(Some(SHOP))),
        (FIRST, 0, Err(JustRenewed)),
        (FIRST, GRACE - 1, Err(JustRenewed)),
        (FIRST, GRACE, Err(Unknown)),
    ] {
        let actual = admit(&renewed_at("admin"), request(secret(digest), None), "shop", now);
        assert_eq!(actual, expected, "{now}");
    }
}

#[test]
fn after_a_renewal_an_old_handle_keeps_only_a_pinned_child_that_was_not_renewed() {
    for (renewed, generation, pinned, key, needs_current_token, expected) in [
        ("admin", 1, None, "admin", true, Ok(Some(ADMIN))),
        ("admin", 0, Some(SHOP), "shop", false, Ok(Some(SHOP))),
        ("admin", 0, Some(SHOP), "shop", true, Err(Superseded)),
        ("admin", 0, None, "shop", false, Err(Superseded)),
        ("admin", 0, Some(ADMIN), "admin", false, Err(Superseded)),
        ("admin", 0, None, "", false, Err(Superseded)),
        ("", 0, Some(SHOP), "shop", false, Err(Superseded)),
    ] {
        let access =
            AccessRequest { needs_current_token, ..request(Generation(generation), pinned) };
        assert_eq!(admit(&renewed_at(renewed), access, key, 0), expected, "{access:?} {key}");
    }
}

fn login(account: &str) -> Option<Renewal> {
    Some(Renewal::Login(Some(Fingerprint::of([account]))))
}

/// After a login of `ann` at `key`, whose token `SECOND` has not been presented.
fn logged_in_at(key: &str) -> Parent {
    let (mut parent, policy) = (browser(), default_policy());
    let (mut step, key) =
        (StepContext::new(&policy, 0), (!key.is_empty()).then(|| Key::stored(key)));
    let access = AccessRequest { renewal: login("ann"), ..request(Generation(0), None) };
    let session = SessionMut::begin(&mut parent, &mut step, access, key.as_ref(), &|| None);
    session.unwrap().renew(SECOND).unwrap();
    parent
}

#[test]
fn a_pending_login_leaves_the_old_token_the_other_sessions_and_a_repeat_of_that_login() {
    let (pending, on_parent) = (logged_in_at("admin"), logged_in_at(""));
    let mut confirmed = pending.clone();
    call(&mut confirmed, secret(SECOND), "shop", |_| ());
    let cases = [
        (&pending, secret(FIRST), None, None, "shop", GRACE, Ok(Some(SHOP))),
        (&pending, secret(FIRST), None, None, "admin", 0, Ok(None)),
        (&pending, Generation(0), None, None, "", 0, Ok(None)),
        (&pending, Generation(0), Some(ADMIN), None, "admin", 0, Err(Superseded)),
        (&pending, secret(FIRST), None, login("ann"), "admin", GRACE, Ok(Some(ADMIN))),
        (&pending, Generation(0), Some(ADMIN), login("ann"), "admin", 0, Ok(Some(ADMIN))),
        (&pending, secret(FIRST), None, login("bob"), "admin", 0, Ok(None)),
        (&pending, secret(FIRST), None, Some(Renewal::Login(None)), "admin", 0, Ok(None)),
        (&on_parent, secret(FIRST), None, None, "shop", 0, Err(JustRenewed)),
        (&on_parent, secret(FIRST), None, login("ann"), "shop", GRACE, Err(Unknown)),
        (&on_parent, secret(FIRST), None, login("ann"), "", GRACE, Ok(None)),
        (&confirmed, secret(FIRST), None, None, "shop", 0, Err(JustRenewed)),
        (&confirmed, Generation(0), Some(SHOP), None, "shop", 0, Ok(Some(SHOP))),
        (&confirmed, Generation(0), None, None, "shop", 0, Err(Superseded)),
        (&confirmed, secret(FIRST), None, login("ann"), "admin", GRACE - 1, Ok(Some(ADMIN))),
        (&confirmed, secret(FIRST), None, login("ann"), "admin", GRACE, Err(Unknown)),
        (&confirmed, secret(FIRST), None, login("bob"), "admin", 0, Err(JustRenewed)),
    ];
    for (row, (parent, authority, pinned, renewal, key, now, expected)) in
        cases.into_iter().enumerate()
    {
        let access = AccessRequest { renewal, ..request(authority, pinned) };
        assert_eq!(admit(parent, access, key, now), expected, "row {row}");
    }
}

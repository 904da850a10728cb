//! The calls on a handle: how they are drawn, and how they are made on the real library.

use std::time::{Duration, SystemTime};

use actix_subsession::{
    Error, ErrorKind,
    auth::{Identity, Principal, Remember, Subject},
};
use fastrand::Rng;
use serde_json::{Value, json, to_value};

pub(super) const KEYS: [&str; 4] = ["a", "b", "c", "d"];
pub(super) const ACCOUNTS: [&str; 2] = ["first", "second"];
pub(super) const REALM: &str = "realm";
const NAMES: [&str; 2] = ["x", "y"];
/// Each inserted value is a new multiple of this, so that it is known again after increments.
pub(super) const VALUE_STEP: u64 = 1_000;

pub(super) type Name = &'static str;
pub(super) type Outcome = Result<Value, ErrorKind>;

/// A login in an account's list: its key, and whether it is remembered.
pub(super) type Listed = (Option<String>, bool);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Call {
    Entries,
    Info,
    Children,
    Insert(Name, u64),
    Increment(Name),
    Remove(Name),
    Clear,
    /// A transaction that moves `x` to `y`, and aborts after a write if there is no `x`.
    Move,
    Create,
    SetIdle(Option<u64>),
    Fork(Name),
    Renew,
    RenewForLogin(Name),
    /// The account, and whether to remember it.
    Login(Name, bool),
    Identity,
    RunAs(Name),
    ReleaseRunAs,
    RevokeOthers,
    Invalidate,
}

pub(super) fn pick<T: Copy>(rng: &mut Rng, options: &[T]) -> T {
    options[rng.usize(..options.len())]
}

impl Call {
    pub(super) fn draw(
        rng: &mut Rng,
        own_key: Option<Name>,
        timeouts: &[Option<u64>],
        new_value: u64,
    ) -> Self {
        let other_keys: Vec<_> = KEYS.into_iter().filter(|key| Some(*key) != own_key).collect();
        match rng.u8(..54) {
            0..5 => Self::Entries,
            5..8 => Self::Info,
            8..10 => Self::Children,
            10..14 | 49..52 => Self::Insert(pick(rng, &NAMES), new_value),
            14..18 => Self::Increment(pick(rng, &NAMES)),
            18 | 19 => Self::Remove(pick(rng, &NAMES)),
            20 => Self::Clear,
            21 => Self::Move,
            22 => Self::Create,
            23 | 24 => Self::SetIdle(pick(rng, timeouts)),
            25 | 26 => Self::Fork(pick(rng, &other_keys)),
            27 => Self::Renew,
            28 | 45 => Self::RenewForLogin(pick(rng, &ACCOUNTS)),
            29..34 | 46..49 => Self::Login(pick(rng, &ACCOUNTS), rng.bool()),
            34..40 => Self::Identity,
            40 | 41 => Self::RunAs(pick(rng, &ACCOUNTS)),
            42 | 43 => Self::ReleaseRunAs,
            44 => Self::RevokeOthers,
            _ => Self::Invalidate,
        }
    }

    /// Times in the answer are milliseconds since `start`.
    pub(super) async fn make(self, subject: &Subject, start: SystemTime) -> Result<Value, Error> {
        let session = subject.session();
        let since_start = |time: SystemTime| time.duration_since(start).unwrap().as_millis() as u64;
        let describe = |it: Identity| {
            json!({
                "id": it.login_id(),
                "account": it.real_principal().name(),
                "assumed": it.assumed().iter().map(Principal::name).collect::<Vec<_>>(),
                "time": since_start(it.authenticated_at()),
                "remembered": it.is_remembered(),
            })
        };
        let answer = match self {
            Self::Entries => to_value(session.entries().await?),
            Self::Info => to_value(session.info().await?.map(|info| {
                let expires = info.expires().unwrap();
                let times = [info.created(), info.last_access(), expires].map(since_start);
                json!({ "id": info.id().to_string(), "times": times })
            })),
            Self::Children => {
                to_value(session.children().await?.iter().map(|it| it.key()).collect::<Vec<_>>())
            }
            Self::Insert(name, value) => to_value(session.insert(name, value).await?),
            Self::Increment(name) => {
                to_value(session.update(name, |n: Option<u64>| n.unwrap_or(0) + 1).await?)
            }
            Self::Remove(name) => to_value(session.remove::<u64>(name).await?),
            Self::Clear => to_value(session.clear().await?),
            Self::Move => {
                let moving = session.transact(|attributes| {
                    attributes.insert("y", 0)?;
                    let x = attributes.remove::<u64>("x")?;
                    attributes.insert("y", x.ok_or_else(|| Error::aborted("no x"))?)
                });
                to_value(moving.await?)
            }
            Self::Create => to_value(session.create().await.map(drop)?),
            Self::SetIdle(idle) => {
                to_value(session.set_idle_timeout(idle.map(Duration::from_millis)).await?)
            }
            Self::Fork(key) => to_value(session.fork(key).await.map(drop)?),
            Self::Renew => to_value(session.renew().await?),
            Self::RenewForLogin(name) => to_value(session.renew_for_login(name).await?),
            Self::Login(name, remember) => {
                let remember = if remember { Remember::Yes } else { Remember::No };
                let login = subject.login_verified(Principal::new(REALM, name), remember);
                to_value(login.await.map(describe)?)
            }
            Self::Identity => to_value(subject.identity().await?.map(describe)),
            Self::RunAs(name) => to_value(subject.run_as(Principal::new(REALM, name)).await?),
            Self::ReleaseRunAs => {
                to_value(subject.release_run_as().await?.as_ref().map(Principal::name))
            }
            Self::RevokeOthers => to_value(subject.revoke_others().await?),
            Self::Invalidate => to_value(session.invalidate().await?),
        };
        Ok(answer.unwrap())
    }
}

//! The calls on a handle: how they are drawn, and how they are made on the real library.

use std::time::{Duration, SystemTime};

use actix_subsession::{
    Error, ErrorKind,
    auth::{Principal, Remember, Subject},
};
use fastrand::Rng;
use serde_json::{Value, to_value};

pub(super) const KEYS: [&str; 4] = ["a", "b", "c", "d"];
pub(super) const ACCOUNTS: [&str; 2] = ["first", "second"];
pub(super) const REALM: &str = "realm";
const NAMES: [&str; 2] = ["x", "y"];

pub(super) type Name = &'static str;
pub(super) type Outcome = Result<Value, ErrorKind>;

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
    SignIn(Name),
    WhoIsIt,
    Invalidate,
}

pub(super) fn pick<T: Copy>(rng: &mut Rng, options: &[T]) -> T {
    options[rng.usize(..options.len())]
}

impl Call {
    pub(super) fn draw(rng: &mut Rng, own_key: Option<Name>, timeouts: &[Option<u64>]) -> Self {
        let other_keys: Vec<_> = KEYS.into_iter().filter(|key| Some(*key) != own_key).collect();
        match rng.u8(..36) {
            0..5 => Self::Entries,
            5..8 => Self::Info,
            8..10 => Self::Children,
            10..14 => Self::Insert(pick(rng, &NAMES), rng.u64(..3) * 500),
            14..18 => Self::Increment(pick(rng, &NAMES)),
            18 | 19 => Self::Remove(pick(rng, &NAMES)),
            20 => Self::Clear,
            21 => Self::Move,
            22 => Self::Create,
            23 | 24 => Self::SetIdle(pick(rng, timeouts)),
            25 | 26 => Self::Fork(pick(rng, &other_keys)),
            27 | 28 => Self::Renew,
            29..32 => Self::SignIn(pick(rng, &ACCOUNTS)),
            32 | 33 => Self::WhoIsIt,
            _ => Self::Invalidate,
        }
    }

    /// Times in the answer are milliseconds since `start`.
    pub(super) async fn make(self, subject: &Subject, start: SystemTime) -> Result<Value, Error> {
        let session = subject.session();
        let since_start = |time: SystemTime| time.duration_since(start).unwrap().as_millis() as u64;
        let answer = match self {
            Self::Entries => to_value(session.entries().await?),
            Self::Info => to_value(session.info().await?.map(|info| {
                let expires = info.expires().unwrap();
                [info.created(), info.last_access(), expires].map(since_start)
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
            Self::SignIn(name) => {
                let principal = Principal::new(REALM, name);
                to_value(subject.login_verified(principal, Remember::No).await.map(drop)?)
            }
            Self::WhoIsIt => to_value(subject.principal().await?.as_ref().map(Principal::name)),
            Self::Invalidate => to_value(session.invalidate().await?),
        };
        Ok(answer.unwrap())
    }
}

//! No token or handle from before a login sees that login, or what its session holds afterwards.
//!
//! This is judged from the library's answers alone, so it holds the reference to account too. A
//! login gives a *clearance* to the request that made it. That passes to the cookies that the
//! response sets, and from those to the requests that present them, and in no other way.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::calls::{Call, Outcome, VALUE_STEP};

/// The logins that the holder of one token may see, by number.
pub(super) type Clearance = BTreeSet<usize>;

struct Login {
    /// The session's id, or for remember-me the cookie's parent and the key.
    place: String,
    /// The kind of login and the account; `None` for run-as, which nobody can repeat.
    account: Option<(bool, &'static str)>,
    id: Value,
    /// A repeat has the number of the login that it repeats.
    number: usize,
}

/// What a request may see through its session token, then through its remember-me token.
#[derive(Debug, Clone, Default)]
pub(super) struct Holder {
    pub(super) clearances: [Clearance; 2],
    pub(super) remembered_place: String,
}

#[derive(Default)]
pub(super) struct Secrecy {
    /// As the session token reaches them, then as the remember-me token does.
    logins: [Vec<Login>; 2],
    /// Each value that was written after a login, and that login's number.
    secrets: BTreeMap<u64, usize>,
}

impl Secrecy {
    /// Whether [`record`](Self::record) must learn which session the call was on.
    pub(super) fn is_recorded(call: Call) -> bool {
        use Call::{Insert, Login, ReleaseRunAs, RenewForLogin, RunAs};
        matches!(call, Insert(..) | Login(..) | RenewForLogin(_) | RunAs(_) | ReleaseRunAs)
    }

    /// Takes note of a login or a write. `info` is the answer to `Call::Info` right after it.
    pub(super) fn record(
        &mut self,
        holder: &mut Holder,
        call: Call,
        outcome: &Outcome,
        info: &Outcome,
    ) {
        let Ok(Some(session)) = info.as_ref().map(|info| info["id"].as_str()) else { return };
        let account = match (call, outcome) {
            (Call::Insert(_, value), Ok(_)) => {
                self.secrets.extend(self.last_login_at(session).map(|login| (value, login)));
                return;
            }
            (Call::Login(name, _), _) => Some((true, name)),
            (Call::RenewForLogin(name), _) => Some((false, name)),
            (Call::RunAs(_), Ok(_)) | (Call::ReleaseRunAs, Ok(Value::String(_))) => None,
            _ => return,
        };
        let places = [session.to_owned(), holder.remembered_place.clone()];
        let tokens = self.logins.iter_mut().zip(&mut holder.clearances).zip(places);
        let token_count = if matches!(call, Call::Login(..)) { 2 } else { 1 };
        for ((logins, clearance), place) in tokens.take(token_count) {
            // The same account in the same place, with a token from before: it is the same login.
            let same = logins.iter().filter(|it| it.place == place && it.account == account);
            let repeated = same.filter(|it| account.is_some() && clearance.insert(it.number));
            let number = repeated.map(|it| it.number).max().unwrap_or(logins.len());
            if let Ok(answer) = outcome {
                clearance.insert(number);
                logins.push(Login { place, account, id: answer["id"].clone(), number });
            }
        }
    }

    fn last_login_at(&self, session: &str) -> Option<usize> {
        self.logins[0].iter().rfind(|login| login.place == session).map(|login| login.number)
    }

    /// Panics if the answer shows something that its holder has no clearance for.
    pub(super) fn check(&self, holder: &Holder, call: Call, outcome: &Outcome) {
        let Ok(answer) = outcome else { return };
        let values: Vec<_> = match call {
            Call::Entries => answer.as_object().unwrap().values().collect(),
            Call::Increment(_) | Call::Remove(_) => vec![answer],
            _ => Vec::new(),
        };
        let written = values.into_iter().filter_map(Value::as_u64).map(|it| it - it % VALUE_STEP);
        let mut seen: Vec<_> = written.filter_map(|it| self.secrets.get(&it).copied()).collect();
        match (call, answer["id"].as_str()) {
            (Call::Info, Some(session)) => seen.extend(self.last_login_at(session)),
            (Call::Identity, Some(id)) => {
                let token = usize::from(answer["remembered"] == true);
                let mut known = self.logins[token].iter().filter(|login| login.id == id);
                let is_cleared = known.any(|it| holder.clearances[token].contains(&it.number));
                assert!(is_cleared, "a token from before the login sees {answer}");
            }
            _ => {}
        }
        let is_cleared = seen.iter().all(|login| holder.clearances[0].contains(login));
        assert!(is_cleared, "a token from before a login sees {answer} of its session");
    }
}

//! The steps of a login whose credentials have been checked.
//!
//! 1. Look at what is there, and check the cap. Nothing has changed if this fails.
//! 2. Put the login into the session and renew the token, as one step.
//! 3. Remember it, end the logins that it replaces, and enforce the cap. If one of these fails, the
//!    login is rolled back.
//!
//! Invariant: a repeat of a login, as from a double click, keeps that login's id. Whichever response
//! the browser ends up with, its cookies then belong to one login.

use std::sync::Arc;

use uuid::Uuid;

use super::{
    Auth, Credentials, Identity, LoginOn, Principal, Remember, Subject,
    account::{Accounts, Lookup},
    cap::CapSlot,
    realm::wrong_credentials,
    second_factor,
};
use crate::{
    EndReason, Error, ErrorKind, Session,
    model::{
        Fingerprint, FirstFactor, Login, LoginRole, Millis, Proof, Renewal, SessionMut, to_millis,
    },
    session::CallKind,
};

/// Somebody whose credentials are right, and whose accounts exist.
pub(super) struct Checked {
    pub(super) principal: Principal,
    pub(super) aliases: Vec<Principal>,
    pub(super) stamp: Option<Fingerprint>,
    pub(super) needs_second_factor: bool,
    pub(super) proof: Proof,
    /// The first factor that this login completes.
    pub(super) completes: Option<Uuid>,
}

impl Checked {
    pub(super) fn without_second_factor(self) -> Result<Self, Error> {
        if self.needs_second_factor {
            let message = "this account needs a second factor; log it in with `begin_login`";
            return Err(Error::new(ErrorKind::Forbidden, message));
        }
        Ok(self)
    }

    pub(super) fn into_login(self, id: Uuid, session: &Session) -> Login {
        Login {
            id,
            principal: self.principal,
            aliases: self.aliases,
            assumed: Vec::new(),
            authenticated: session.sessions().engine().now(),
            client: session.request_state().client(),
            role: LoginRole::Authenticated { remembered_in: None },
            proof: self.proof,
            stamp: self.stamp,
            is_changing_until: 0,
            covers_children: false,
        }
    }
}

impl Auth {
    pub(super) async fn check_credentials(
        &self,
        credentials: &Credentials,
    ) -> Result<Checked, Error> {
        let (principal, aliases) = self.0.realms.authenticate(credentials).await?;
        let checked = self.check_accounts(principal, aliases).await?;
        // The password may have changed before the stamp was read. Somebody who keeps logging in
        // with the old one would otherwise get a login that the change does not end.
        if checked.stamp.is_some() {
            let (principal, aliases) = self.0.realms.authenticate(credentials).await?;
            if (&principal, &aliases) != (&checked.principal, &checked.aliases) {
                return Err(wrong_credentials());
            }
        }
        Ok(checked)
    }

    pub(super) async fn check_principal(&self, principal: Principal) -> Result<Checked, Error> {
        self.check_realm(principal.realm())?;
        self.check_accounts(principal, Vec::new()).await
    }

    pub(super) async fn check_accounts(
        &self,
        principal: Principal,
        aliases: Vec<Principal>,
    ) -> Result<Checked, Error> {
        let accounts = self.accounts(&principal, &aliases, Lookup::Fresh, None).await?;
        let Accounts { stamp, needs_second_factor } = accounts.ok_or_else(wrong_credentials)?;
        Ok(Checked {
            principal,
            aliases,
            stamp,
            needs_second_factor,
            proof: Proof::OneFactor,
            completes: None,
        })
    }
}

/// A login that a new one finds in its session, or remembered for it.
#[derive(Clone)]
struct Previous {
    login: Arc<Login>,
    expires: Option<Millis>,
    /// The new login repeats this one.
    is_repeated: bool,
}

impl Previous {
    async fn find(session: &Session, fingerprint: Fingerprint) -> Result<Option<Self>, Error> {
        let look = |session: &mut SessionMut<'_, '_>| {
            session.check_room()?;
            let expires = session.info().and_then(|info| info.expires()).map(to_millis);
            let is_repeated = session.is_repeat();
            Ok(session.login().map(|login| Self { login: login.clone(), expires, is_repeated }))
        };
        session.call(CallKind::ReadForLogin(fingerprint), look).await
    }
}

/// A login on its way through steps 2 and 3.
struct NewLogin {
    subject: Subject,
    /// The session that holds it.
    session: Session,
    login: Login,
    completes: Option<Uuid>,
    remember: Remember,
    held: Option<Previous>,
    remembered: Option<Previous>,
}

impl Subject {
    pub(super) async fn establish(
        &self,
        checked: Checked,
        remember: Remember,
    ) -> Result<Identity, Error> {
        let (session, request) = (self.login_session(), self.session.request_state());
        self.check_can_log_in(remember)?;
        let (completes, covers_children) =
            (checked.completes, self.auth.0.login_on == LoginOn::Parent);
        let mut login = Login { covers_children, ..checked.into_login(Uuid::nil(), &session) };
        let principal = &login.principal;
        let held = Previous::find(&session, in_session(&login, completes)).await?;
        let remembered = match request.remember_me() {
            Some(_) => match Previous::find(&session.remembered(), login.fingerprint()).await {
                Err(error) if remember == Remember::No && !error.is_retryable() => None,
                found => found?,
            },
            None => None,
        };
        let mut previous = held.iter().chain(&remembered);
        let is_continued =
            previous.clone().any(|it| it.login.is_continued_by(&login) && !it.login.is_link());
        login.id = match previous.find(|previous| previous.is_repeated) {
            Some(repeated) => repeated.login.id,
            None => self.auth.check_cap(principal, CapSlot::inherited_if(is_continued)).await?,
        };
        login.authenticated = session.sessions().engine().now();
        let new = NewLogin {
            subject: self.clone(),
            session,
            login,
            completes,
            remember,
            held,
            remembered,
        };
        request.sessions.run_to_end(new.run()).await
    }

    pub(super) fn check_can_log_in(&self, remember: Remember) -> Result<(), Error> {
        let request = self.session.request_state();
        if remember == Remember::Yes && !request.can_remember() {
            let message = "remember-me needs a cookie, and this token travels in a header";
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        Ok(request.can_renew()?)
    }
}

/// A login that needed a second factor can be repeated only with one.
fn in_session(login: &Login, completes: Option<Uuid>) -> Fingerprint {
    completes.map_or_else(|| login.fingerprint(), |_| second_factor::fingerprint())
}

impl NewLogin {
    async fn run(mut self) -> Result<Identity, Error> {
        let (slot, is_repeat) = self.install().await?;
        if let Err(error) = self.complete(slot).await {
            // The login that was repeated has succeeded, and stays.
            if !is_repeat {
                self.roll_back().await;
            }
            // The session is gone, with all that the login had changed in it.
            let has_ended = error.kind() == ErrorKind::Ended;
            return Err(if has_ended { error } else { error.after_change("the login") });
        }
        tracing::debug!(login = %self.login.id, realm = self.login.principal.realm(), "logged in");
        Ok(Identity { login: Arc::new(self.login) })
    }

    /// Returns its place under the cap, and whether it turned out to be a repeat.
    async fn install(&mut self) -> Result<(CapSlot, bool), Error> {
        let (new, remembered) = (self.login.clone(), self.remembered.clone());
        let completes = self.completes;
        self.session.unlink();
        let kind = CallKind::Renew(Renewal::Login(Some(in_session(&new, completes))));
        let installing = self.session.call(kind, move |session| {
            if completes.is_some() && completes != session.first_factor().map(|first| first.id) {
                return Err(second_factor::none_pending());
            }
            let own =
                session.login().filter(|it| it.principal == new.principal && it.is_authenticated());
            let repeated = own.filter(|_| session.is_repeat());
            // Only one of several logins may inherit a place under the cap. So the place of a
            // remembered login is passed on in the remember-me parent alone.
            let inherits = own.is_some_and(|it| {
                it.is_continued_by(&new) && (repeated.is_some() || it.remembered_in().is_none())
            });
            let (id, role) = repeated.map_or((new.id, new.role), |it| (it.id, it.role));
            let (login, remembered) = (Login { id, role, ..new.clone() }, remembered.as_ref());
            let ended = session.log_in(login, remembered.map(|it| &*it.login))?;
            session.change_transient(|transient| {
                let completed = transient.first_factor.take().filter(|_| completes.is_some());
                transient.first_factor =
                    completed.map(|first| FirstFactor { is_complete: true, ..first });
            })?;
            Ok((id, role, ended, (CapSlot::inherited_if(inherits), session.is_repeat())))
        });
        let (id, role, ended, outcome) = installing.await?;
        (self.login.id, self.login.role) = (id, role);
        self.session.mark_ended(ended);
        Ok(outcome)
    }

    async fn complete(&mut self, mut slot: CapSlot) -> Result<(), Error> {
        let remembered = self.remembered.clone();
        let own = remembered.as_ref().filter(|it| it.login.is_continued_by(&self.login));
        if self.remember == Remember::Yes || own.is_some() {
            let until = own.filter(|_| self.remember == Remember::No).and_then(|own| own.expires);
            let proved = self.login.fingerprint();
            let replaced = self.session.remember(&mut self.login, proved, until, None).await?;
            if own.zip(replaced).is_some_and(|(own, replaced)| own.login.id == replaced.id) {
                slot = CapSlot::Inherited;
            }
        } else if remembered.is_some() {
            // Or the previous user would be back when this session expires.
            self.session.forget_remembered().await?;
        }

        // A previous login may live on elsewhere: remembered under a cookie that was lost, or in
        // the session that the browser had before it restarted.
        let previous = self.held.iter().chain(&remembered).map(|previous| &previous.login);
        let mut previous: Vec<_> = previous.filter(|it| it.id != self.login.id).cloned().collect();
        previous.dedup_by_key(|login| login.id);
        self.session.sessions().end_logins(&previous, EndReason::Revoked, None).await?;
        self.subject.auth.enforce_cap(&self.login, slot).await
    }

    /// Takes back as much of a failed login as it can. The caller has the error to report.
    async fn roll_back(&self) {
        let id = self.login.id;
        let removal =
            self.session.call(CallKind::WriteIfPresent, move |session| match session.login() {
                Some(held) if held.id == id => session.set_login(None),
                _ => Ok(()),
            });
        let mut outcome = removal.await;
        if self.login.remembered_in().is_some() {
            outcome = outcome.and(self.session.forget_remembered().await);
        }
        if let Err(error) = outcome {
            tracing::debug!(login = %id, %error, "a failed login could not be rolled back");
        }
    }
}

//! A session's attributes: any serde value, kept as JSON.

use std::collections::BTreeMap;

use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
use smol_str::SmolStr;

use super::{CallKind, Session};
use crate::{Error, Transaction, model::value};

impl Session {
    /// Reads an attribute, or returns `None` if it is not set.
    ///
    /// # Errors
    /// `Value` if the stored value is not a `T`.
    pub async fn get<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, Error> {
        if let Some(attributes) = self.attributes_in_view() {
            return value::decode(name, attributes.get(name));
        }
        let wanted = SmolStr::new(name);
        // Decoded here, so that a large value does not hold up the actor.
        let json =
            self.read(move |session| Ok(session.attributes()?.get(&wanted).map(str::to_owned)));
        value::decode(name, json.await?.as_deref())
    }

    /// Whether the attribute is set.
    pub async fn contains(&self, name: &str) -> Result<bool, Error> {
        if let Some(attributes) = self.attributes_in_view() {
            return Ok(attributes.get(name).is_some());
        }
        let name = SmolStr::new(name);
        self.read(move |session| Ok(session.attributes()?.get(&name).is_some())).await
    }

    /// All attributes, by name.
    pub async fn entries(&self) -> Result<BTreeMap<String, Value>, Error> {
        let attributes = match self.attributes_in_view() {
            Some(attributes) => attributes,
            None => self.read(|session| Ok(session.attributes()?.into_owned())).await?,
        };
        value::decode_all(&attributes)
    }

    /// Sets an attribute. JSON has no NaN or infinity, so such a float is stored as `null`.
    ///
    /// # Errors
    /// `Value` if it cannot be written as JSON, and `InvalidInput` if an object in it starts with a
    /// `$serde_json::private::` key, which would not read back.
    pub async fn insert(&self, name: &str, value: impl Serialize) -> Result<(), Error> {
        let json = value::encode(name, &value, self.policy())?;
        let name = SmolStr::new(name);
        self.call(CallKind::Write, move |session| session.replace(&name, |_| Ok((Some(&json), ()))))
            .await
    }

    /// Removes an attribute and returns its value. Of several parallel requests, only one gets the
    /// value. To remove a value of any type, ask for [`IgnoredAny`](serde::de::IgnoredAny).
    ///
    /// # Errors
    /// `Value` if the stored value is not a `T`. The attribute then stays.
    pub async fn remove<T: DeserializeOwned + Send + 'static>(
        &self,
        name: &str,
    ) -> Result<Option<T>, Error> {
        if self.is_absent_in_view(name) {
            return Ok(None);
        }
        let name = SmolStr::new(name);
        self.call(CallKind::WriteIfPresent, move |session| {
            session.replace(&name, |old| Ok((None::<&str>, value::decode(&name, old)?)))
        })
        .await
    }

    /// Removes every attribute. The session and its login stay.
    pub async fn clear(&self) -> Result<(), Error> {
        self.call(CallKind::WriteIfPresent, |session| {
            session.transact(|transaction| {
                transaction.clear();
                Ok(())
            })
        })
        .await
    }

    /// Calls `f` with the attribute's value, stores the result and returns it. No other request can
    /// write in between.
    ///
    /// `f` runs in the parent's actor, so it should be quick. It runs again after a conflict between
    /// nodes, so it should have no other effect.
    ///
    /// # Errors
    /// `Value` if the attribute is not a `T`, and `Panicked` if `f` panics. Nothing changes then.
    pub async fn update<T, F>(&self, name: &str, mut f: F) -> Result<T, Error>
    where
        T: Serialize + DeserializeOwned + Send + 'static,
        F: FnMut(Option<T>) -> T + Send + 'static,
    {
        let name = SmolStr::new(name);
        self.call(CallKind::Write, move |session| {
            let policy = session.policy();
            session.replace(&name, |old| {
                let new = f(value::decode(&name, old)?);
                Ok((Some(value::encode(&name, &new, policy)?), new))
            })
        })
        .await
    }

    /// Reads and changes several attributes as one step: all of it happens, or none. Like the
    /// closure of [`update`](Self::update), `f` should be quick and have no other effect.
    ///
    /// ```
    /// # use actix_subsession::{Error, Session, Sessions};
    /// async fn spend(session: &Session, price: u32) -> Result<u32, Error> {
    ///     session
    ///         .transact(move |attributes| {
    ///             let credit: u32 = attributes.get("credit")?.unwrap_or(0);
    ///             let left = credit.checked_sub(price).ok_or_else(|| Error::aborted("no credit"))?;
    ///             attributes.insert("credit", left)?;
    ///             attributes.insert("last_price", price)?;
    ///             Ok(left)
    ///         })
    ///         .await
    /// }
    /// # #[tokio::main] async fn main() -> Result<(), Error> {
    /// # let sessions = Sessions::builder().start().await?;
    /// # let session = sessions.create().await?;
    /// session.insert("credit", 5).await?;
    /// assert_eq!(spend(&session, 3).await?, 2);
    /// assert!(spend(&session, 4).await.is_err());
    /// assert_eq!(session.get("last_price").await?, Some(3));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// What `f` returns, and `Panicked` if it panics.
    pub async fn transact<T, F>(&self, mut f: F) -> Result<T, Error>
    where
        T: Send + 'static,
        F: FnMut(&mut Transaction<'_>) -> Result<T, Error> + Send + 'static,
    {
        self.call(CallKind::Transact, move |session| session.transact(&mut f)).await
    }
}

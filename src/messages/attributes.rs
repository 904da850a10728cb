use std::{collections::BTreeMap, fmt, marker::PhantomData};

use actix::{Context, Handler, Message, ResponseFuture};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::Supervisor;
use crate::{Error, SessionId};

#[derive(Debug, Clone)]
struct Attribute {
    session: SessionId,
    name: String,
}

impl Attribute {
    fn new(session: &SessionId, name: impl Into<String>) -> Self {
        Self { session: session.clone(), name: name.into() }
    }
}

/// Reads an attribute as a `T`.
#[derive(Debug, Clone)]
pub struct Get<T>(Attribute, PhantomData<fn() -> T>);

impl<T> Get<T> {
    /// For the attribute `name` of the session `id`.
    pub fn new(id: &SessionId, name: impl Into<String>) -> Self {
        Self(Attribute::new(id, name), PhantomData)
    }
}

impl<T: 'static> Message for Get<T> {
    type Result = Result<Option<T>, Error>;
}

impl<T: DeserializeOwned + 'static> Handler<Get<T>> for Supervisor {
    type Result = ResponseFuture<Result<Option<T>, Error>>;

    fn handle(&mut self, Get(attribute, _): Get<T>, _: &mut Context<Self>) -> Self::Result {
        let session = self.session(&attribute.session);
        Box::pin(async move { session.get(&attribute.name).await })
    }
}

/// Reads all attributes.
#[derive(Debug, Clone, Message)]
#[rtype(result = "Result<BTreeMap<String, Value>, Error>")]
pub struct Entries(SessionId);

impl Entries {
    /// For the session `id`.
    pub fn new(id: &SessionId) -> Self {
        Self(id.clone())
    }
}

impl Handler<Entries> for Supervisor {
    type Result = ResponseFuture<Result<BTreeMap<String, Value>, Error>>;

    fn handle(&mut self, Entries(id): Entries, _: &mut Context<Self>) -> Self::Result {
        let session = self.session(&id);
        Box::pin(async move { session.entries().await })
    }
}

/// Sets an attribute.
#[derive(Debug, Clone)]
pub struct Insert<T>(Attribute, T);

impl<T> Insert<T> {
    /// For the attribute `name` of the session `id`.
    pub fn new(id: &SessionId, name: impl Into<String>, value: T) -> Self {
        Self(Attribute::new(id, name), value)
    }
}

impl<T> Message for Insert<T> {
    type Result = Result<(), Error>;
}

impl<T: Serialize + 'static> Handler<Insert<T>> for Supervisor {
    type Result = ResponseFuture<Result<(), Error>>;

    fn handle(
        &mut self,
        Insert(attribute, value): Insert<T>,
        _: &mut Context<Self>,
    ) -> Self::Result {
        let session = self.session(&attribute.session);
        Box::pin(async move { session.insert(&attribute.name, value).await })
    }
}

/// Removes an attribute and answers with it.
#[derive(Debug, Clone)]
pub struct Remove<T>(Attribute, PhantomData<fn() -> T>);

impl<T> Remove<T> {
    /// For the attribute `name` of the session `id`.
    pub fn new(id: &SessionId, name: impl Into<String>) -> Self {
        Self(Attribute::new(id, name), PhantomData)
    }
}

impl<T: 'static> Message for Remove<T> {
    type Result = Result<Option<T>, Error>;
}

impl<T: DeserializeOwned + Send + 'static> Handler<Remove<T>> for Supervisor {
    type Result = ResponseFuture<Result<Option<T>, Error>>;

    fn handle(&mut self, Remove(attribute, _): Remove<T>, _: &mut Context<Self>) -> Self::Result {
        let session = self.session(&attribute.session);
        Box::pin(async move { session.remove(&attribute.name).await })
    }
}

/// Replaces an attribute by what a closure makes of it, atomically, and answers with the new value.
pub struct Update<T>(Attribute, Box<dyn FnMut(Option<T>) -> T + Send>);

impl<T> Update<T> {
    /// For the attribute `name` of the session `id`.
    pub fn new(
        id: &SessionId,
        name: impl Into<String>,
        f: impl FnMut(Option<T>) -> T + Send + 'static,
    ) -> Self {
        Self(Attribute::new(id, name), Box::new(f))
    }
}

impl<T> fmt::Debug for Update<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Update").field(&self.0).finish_non_exhaustive()
    }
}

impl<T: 'static> Message for Update<T> {
    type Result = Result<T, Error>;
}

impl<T: Serialize + DeserializeOwned + Send + 'static> Handler<Update<T>> for Supervisor {
    type Result = ResponseFuture<Result<T, Error>>;

    fn handle(&mut self, Update(attribute, f): Update<T>, _: &mut Context<Self>) -> Self::Result {
        let session = self.session(&attribute.session);
        Box::pin(async move { session.update(&attribute.name, f).await })
    }
}

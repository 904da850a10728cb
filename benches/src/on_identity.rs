//! The page behind a login of actix-identity.
//!
//! actix-identity 0.9 needs actix-session 0.11, which has no memory store. The one here does the
//! least that a store can: it copies a map in and out, and never expires it.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use actix_identity::{Identity, IdentityMiddleware};
use actix_session_0_11::{
    Session, SessionMiddleware,
    config::CookieContentSecurity,
    storage::{LoadError, SaveError, SessionKey, SessionStore, UpdateError, generate_session_key},
};
use actix_web::{
    App, HttpMessage, HttpRequest, HttpResponse, HttpServer, Result,
    cookie::{Key, time::Duration},
    web::{self, Json, Path, Query},
};
use benches::{FLASH, PAGE};

use crate::Child;

pub(crate) async fn serve(address: SocketAddr, workers: usize) -> anyhow::Result<()> {
    let (store, key) = (MemoryStore::default(), Key::generate());
    let app = move || {
        let sessions = SessionMiddleware::builder(store.clone(), key.clone())
            .cookie_content_security(CookieContentSecurity::Signed);
        App::new()
            .wrap(IdentityMiddleware::default())
            .wrap(sessions.build())
            .service(web::resource("/attr/{name}").get(get).put(put))
            .route("/page", web::get().to(page))
            .route("/login", web::post().to(login))
    };
    Ok(HttpServer::new(app).workers(workers).bind(address)?.run().await?)
}

async fn get(
    session: Session,
    name: Path<String>,
    child: Query<Child>,
) -> Result<Option<Json<String>>> {
    Ok(session.get(&child.attribute(&name))?.map(Json))
}

async fn put(
    session: Session,
    name: Path<String>,
    child: Query<Child>,
    value: Json<String>,
) -> Result<HttpResponse> {
    session.insert(child.attribute(&name), value.0)?;
    Ok(HttpResponse::NoContent().finish())
}

async fn login(request: HttpRequest) -> Result<HttpResponse> {
    Identity::login(&request.extensions(), "user".into())?;
    Ok(HttpResponse::NoContent().finish())
}

/// The extractor of `Identity` answers 401 without a login.
async fn page(user: Identity, session: Session, child: Query<Child>) -> Result<Json<usize>> {
    user.id()?;
    let mut bytes = 0;
    for name in PAGE {
        bytes += session.get::<String>(&child.attribute(name))?.map_or(0, |value| value.len());
    }
    let flash = child.attribute(FLASH);
    if !child.check || session.contains_key(&flash) {
        session.remove(&flash);
    }
    Ok(Json(bytes))
}

type State = HashMap<String, String>;

#[derive(Clone, Default)]
struct MemoryStore(Arc<Mutex<HashMap<String, State>>>);

impl MemoryStore {
    fn sessions(&self) -> MutexGuard<'_, HashMap<String, State>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn put(&self, key: SessionKey, state: State) -> SessionKey {
        let replaced = self.sessions().insert(key.as_ref().into(), state);
        drop(replaced);
        key
    }
}

impl SessionStore for MemoryStore {
    async fn load(&self, key: &SessionKey) -> Result<Option<State>, LoadError> {
        Ok(self.sessions().get(key.as_ref()).cloned())
    }

    async fn save(&self, state: State, _: &Duration) -> Result<SessionKey, SaveError> {
        Ok(self.put(generate_session_key(), state))
    }

    async fn update(
        &self,
        key: SessionKey,
        state: State,
        _: &Duration,
    ) -> Result<SessionKey, UpdateError> {
        Ok(self.put(key, state))
    }

    async fn update_ttl(&self, _: &SessionKey, _: &Duration) -> anyhow::Result<()> {
        Ok(())
    }

    async fn delete(&self, key: &SessionKey) -> anyhow::Result<()> {
        self.sessions().remove(key.as_ref());
        Ok(())
    }
}

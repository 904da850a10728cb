//! Headers, origins and the middlewares around the session's, called without a socket.

mod cross_origin;
mod error_pages;
mod headers;
mod repost;

use actix_subsession::auth::{Auth, AuthBuilder, Credentials, Grants, Realm, RealmError};
use actix_web::{
    App,
    body::{self, MessageBody},
    dev::{Service, ServiceFactory, ServiceRequest, ServiceResponse},
    test::{self, TestRequest},
};

use crate::support::{Response, World};

const HTML: (&str, &str) = ("accept", "text/html,*/*;q=0.8");

struct Nobody;

impl Realm for Nobody {
    async fn authenticate(&self, _: &Credentials) -> Result<Option<String>, RealmError> {
        Ok(None)
    }

    async fn grants(&self, _: &str) -> Result<Grants, RealmError> {
        Ok(Grants::new())
    }
}

fn auth(world: &World) -> AuthBuilder {
    Auth::builder(&world.sessions).realm("shop", Nobody)
}

fn request(method: &str, path: &str, headers: &[(&str, &str)]) -> TestRequest {
    let request = TestRequest::with_uri(path).method(method.parse().unwrap());
    headers.iter().fold(request, |request, header| request.append_header(*header))
}

/// Starts `app`, and returns a way to get its answers as a server would send them.
async fn start<T, B>(app: App<T>) -> impl AsyncFn(TestRequest) -> Response
where
    T: ServiceFactory<
            ServiceRequest,
            Config = (),
            Response = ServiceResponse<B>,
            Error = actix_web::Error,
            InitError = (),
        > + 'static,
    B: MessageBody + 'static,
{
    let service = test::init_service(app).await;
    async move |request: TestRequest| {
        let response = match service.call(request.to_request()).await {
            Ok(response) => response.map_into_boxed_body().into_parts().1,
            Err(error) => error.error_response(),
        };
        let headers = response.headers().iter();
        let headers = headers.map(|(name, it)| (name.to_string(), it.to_str().unwrap().to_owned()));
        let (status, headers) = (response.status().as_u16(), headers.collect());
        let body = body::to_bytes(response.into_body()).await.unwrap();
        Response { status, headers, body: String::from_utf8(body.into()).unwrap() }
    }
}

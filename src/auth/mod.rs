//! A login for each session, with roles, permissions, URL rules and revocation.
//!
//! A [`Realm`] is your source of accounts, and a [`Principal`] is one account in it. An [`Auth`]
//! holds one site's realms and settings. A handler takes a [`Subject`] to log in, log out and ask
//! who is logged in. [`Rules`] and [`Require`] are middlewares that guard routes. The
//! [guide](crate::guide#3-a-login) builds a login step by step.
//!
//! ```
//! use actix_subsession::{CrossOriginProtection, Select, Sessions, auth::*};
//! use actix_web::{App, HttpResponse, Result, web};
//!
//! struct Staff;
//!
//! impl Realm for Staff {
//!     async fn authenticate(&self, given: &Credentials) -> Result<Option<String>, RealmError> {
//!         // A real realm checks a password hash, off the worker's thread.
//!         let is_right = given.account() == "manager" && given.secret() == "manager";
//!         Ok(is_right.then(|| given.account().into()))
//!     }
//!
//!     async fn grants(&self, _name: &str) -> Result<Grants, RealmError> {
//!         Ok(Grants::new().permission("report:*".parse()?))
//!     }
//! }
//!
//! #[derive(serde::Deserialize)]
//! struct Form { account: String, password: String }
//!
//! async fn login(subject: Subject, form: web::Form<Form>, back: ReturnTo) -> Result<HttpResponse> {
//!     subject.login(Credentials::new(&form.account, &form.password), Remember::No).await?;
//!     Ok(back.redirect_or("/admin/report"))
//! }
//!
//! # #[actix_web::main] async fn main() -> Result<()> {
//! let sessions = Sessions::builder().start().await?;
//! let auth = Auth::builder(&sessions).realm("staff", Staff).login_page("/admin/login").build()?;
//! let rules = Rules::new()
//!     .path("/admin/login", Require::anonymous())
//!     .path("/admin/**", Require::authenticated().permission("report:read"));
//! let admin = web::scope("/admin")
//!     .app_data(auth)
//!     .wrap(rules)
//!     .wrap(sessions.middleware().select(Select::fixed("admin")))
//!     .route("/login", web::post().to(login))
//!     .route("/report", web::get().to(async || "the report"));
//! let app = App::new().service(admin).wrap(CrossOriginProtection::new());
//! # use actix_web::test;
//! # let app = test::init_service(app).await;
//! # let request = test::TestRequest::with_uri("/admin/report").to_request();
//! # assert_eq!(test::call_service(&app, request).await.status(), 401);
//! # Ok(()) }
//! ```

mod account;
mod account_change;
mod cache;
mod cap;
mod establish;
mod grants;
mod identity;
mod login;
mod login_page;
mod logins;
mod pattern;
mod permission;
mod realm;
mod require;
mod revoke;
mod rules;
mod second_factor;
mod setup;
mod subject;
mod token;

pub use account::Account;
pub(crate) use cache::RequestAccounts;
pub use cap::WhenCapped;
pub use grants::Grants;
pub use identity::Identity;
pub use login::Remember;
pub(crate) use login_page::LoginPage;
pub use logins::{LoginId, LoginInfo};
pub use pattern::PathPattern;
pub use permission::Permission;
pub use realm::{Credentials, Realm, RealmError, Strategy};
pub use require::Require;
pub use rules::Rules;
pub use second_factor::{LoginStep, SecondFactorAttempt};
pub use setup::{Auth, AuthBuilder, LoginOn};
pub use subject::Subject;
pub use token::{ApiToken, ApiTokenBuilder};

pub use crate::{
    model::Principal,
    web::{CurrentUser, ReturnTo},
};

//! The front page: the request's own child, which is the tab's, beside two of its siblings.

use actix_subsession::{Session, Tab};
use actix_web::{HttpRequest, HttpResponse, Result, get, web::Data};

use crate::{html, site::Site, wizard};

pub(crate) struct Sites {
    pub(crate) shop: Data<Site>,
    pub(crate) admin: Data<Site>,
}

#[get("/")]
pub(crate) async fn page(request: HttpRequest, session: Session, tab: Tab) -> Result<HttpResponse> {
    let Sites { shop, admin } = request.app_data().expect("the app has the sites");
    // Without JavaScript, the first form that is sent starts the tab.
    let tab = tab.or_new();
    let customer = shop.auth.subject(session.child(shop.key)?);
    let staff = admin.auth.subject(session.child(admin.key)?);
    let cards = [
        shop.card(&customer, &tab).await?,
        admin.card(&staff, &tab).await?,
        wizard::card(&session, &tab).await?,
    ];
    let may_inspect =
        staff.is_authenticated().await? && staff.has_permission(&"sessions:read".parse()?).await?;
    let inspector = if may_inspect {
        r#"<iframe src="/admin/sessions" title="The inspector"></iframe>"#
    } else {
        r#"<p class="locked">Log in to the admin area as <b>manager</b> to watch and revoke
        these sessions in the inspector.</p>"#
    };
    Ok(html::page(&format!(r#"<div class="cards">{}</div>{inspector}"#, cards.concat())))
}

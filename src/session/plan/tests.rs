use super::{CallKind::*, *};
use crate::{Error, model::Digest};

const TOKEN: HashedToken = HashedToken { parent: Uuid::max(), digest: Digest([1; 32]) };
const RENEW: CallKind = Renew(Renewal::Immediate);
const LOGIN: CallKind = Renew(Renewal::Login(None));
const CHILD: Serial = 7;

fn fresh(token: TokenState) -> Planner {
    Planner::new(ParentKind::Browser, token, ResponseState::Open)
}

fn without_token() -> Planner {
    fresh(TokenState::None)
}

fn presented() -> Planner {
    fresh(TokenState::presenting([TOKEN].into_iter()))
}

fn verified() -> Planner {
    fresh(TokenState::Verified { parent: TOKEN.parent, generation: 3 })
}

fn by_id() -> Planner {
    responded(fresh(TokenState::ById(TOKEN.parent)))
}

fn just_renewed() -> Planner {
    let mut planner = presented();
    planner.token.reject(true);
    planner
}

fn ended_child() -> Planner {
    Planner { ended: vec![CHILD], ..verified() }
}

fn ended_parent() -> Planner {
    let mut planner = verified();
    planner.reset();
    planner
}

fn responded(planner: Planner) -> Planner {
    Planner { response: ResponseState::Closed, ..planner }
}

/// The plan for a call on a child, in words.
fn plan(state: &Planner, kind: CallKind, is_pinned: bool) -> String {
    let pinned = is_pinned.then_some(Pinned { epoch: 1, serial: CHILD });
    match state.plan(CallOptions { kind, pinned, is_child: true, passive: false }) {
        Plan::Send { target: Target { access, .. }, verify } => {
            let authority = match access.authority {
                Authority::Secret(..) => "secret",
                Authority::Generation(_) => "generation",
                Authority::Trusted => "id",
                Authority::Creator(..) => "creator",
            };
            let flags = [
                (access.child.is_some(), " pinned"),
                (access.needs_current_token, " current"),
                (verify, " verify"),
            ];
            let flags = flags.into_iter().filter(|(is_set, _)| *is_set);
            flags.fold(authority.to_owned(), |all, (_, flag)| all + flag)
        }
        Plan::NoParent { can_create: Ok(()), .. } => "no parent".into(),
        Plan::NoParent { can_create: Err(why), .. } => {
            format!("no parent, {:?}", Error::from(why).kind())
        }
        Plan::Denied(why) => format!("{:?}", Error::from(why).kind()),
    }
}

#[test]
fn each_kind_of_call_asks_for_what_it_needs() {
    for (kind, expected) in [
        (Read, "generation pinned"),
        (ReadChildren, "generation pinned current"),
        (WriteIfPresent, "generation pinned verify"),
        (Write, "generation pinned verify"),
        (Fork, "generation pinned current verify"),
        (RENEW, "generation pinned current verify"),
        (End, "generation pinned verify"),
        (Watch, "generation pinned verify"),
    ] {
        assert_eq!(plan(&verified(), kind, true), expected, "{kind:?}");
    }
}

#[test]
fn the_token_and_the_response_decide_how_a_call_goes_out() {
    let cases = [
        (presented(), Read, "secret verify"),
        (verified(), Read, "generation"),
        (responded(verified()), Read, "generation verify"),
        (responded(verified()), Write, "generation verify"),
        (responded(verified()), RENEW, "NoResponse"),
        (by_id(), Read, "id verify"),
        (by_id(), RENEW, "NoResponse"),
        (without_token(), Write, "no parent"),
        (responded(without_token()), Write, "no parent, NoResponse"),
        (just_renewed(), Write, "no parent, Renewed"),
        (just_renewed(), RENEW, "no parent"),
        (just_renewed(), LOGIN, "secret current verify"),
        (without_token(), LOGIN, "no parent"),
    ];
    for (row, (state, kind, expected)) in cases.into_iter().enumerate() {
        assert_eq!(plan(&state, kind, false), expected, "row {row}");
    }
}

#[test]
fn only_the_open_request_that_ended_a_session_goes_on_to_a_fresh_one() {
    let cases = [
        (ended_child(), Write, "generation verify"),
        (ended_child(), Watch, "Ended"),
        (responded(ended_child()), Write, "Ended"),
        (ended_parent(), Write, "no parent"),
        (ended_parent(), Watch, "Ended"),
        (responded(ended_parent()), Read, "Ended"),
    ];
    for (row, (state, kind, expected)) in cases.into_iter().enumerate() {
        assert_eq!(plan(&state, kind, true), expected, "row {row}");
    }
}

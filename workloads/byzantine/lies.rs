//! What a liar can do to a claim. It signs again for every accomplice in the path, and for no one else.

use std::rc::Rc;

use misrule::{Cluster, Liar};

use super::broadcast::{Claim, Message};
use super::site::Plan;

pub fn offer(cluster: &mut Cluster<Message>, plan: &Rc<Plan>, values: &[i64], is_signed: bool) {
    let signs_update = plan.signs_update;
    for &value in values {
        cluster.lie(value.to_string(), move |message, liar| {
            message.claim().value = value;
            sign_again(message.claim(), liar, signs_update);
        });
    }
    if is_signed {
        // A longer chain counts in a later phase, when there is less time to pass it on.
        cluster.lie("late", move |message, liar| {
            let claim = message.claim();
            for &site in liar.accomplices().iter().filter(|&&site| site != liar.addressee()) {
                if claim.signatures.len() > 1 && !claim.path.contains(&site) {
                    claim.path.insert(claim.path.len() - 1, site);
                    claim.signatures.extend(claim.signatures.last().copied());
                }
            }
            sign_again(claim, liar, signs_update);
        });
    }
    let plan = Rc::clone(plan);
    cluster.lie("replay", move |message, liar| {
        let (claim, overheard) = (message.claim(), plan.overheard.borrow());
        let source = &claim.path[..claim.path.len() - 1];
        let earlier = overheard.iter().rfind(|(site, old)| {
            liar.accomplices().contains(site) && old.update < claim.update && old.path == source
        });
        if let Some((_, old)) = earlier {
            claim.value = old.value;
            claim.signatures.iter_mut().zip(&old.signatures).for_each(|(new, old)| *new = *old);
            sign_again(claim, liar, signs_update);
        }
    });
}

fn sign_again(claim: &mut Claim, liar: &Liar, signs_update: bool) {
    for place in 0..claim.signatures.len() {
        let signature = liar.sign_as(claim.path[place], &claim.signed_at(place, signs_update));
        claim.signatures[place] = signature.unwrap_or(claim.signatures[place]);
    }
}

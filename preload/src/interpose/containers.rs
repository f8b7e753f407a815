//! The links of `std::list`, `std::map` and `std::set`, which libstdc++ changes in its own code. Unseen,
//! they would hide races on a container, and hide from `predict` that a container hands an object over.

use super::peek;
use super::shim::{Call, Then, before, interpose_linked};

const NEXT: u64 = 0;
const PREVIOUS: u64 = 8;
/// A tree node is its colour, parent, left child and right child.
const LEFT: u64 = 16;
const TREE_NODE: u64 = 32;

interpose_linked! {
    // _List_node_base::_M_hook(position)
    _ZNSt8__detail15_List_node_base7_M_hookEPS0_ => before(|call| {
        let [node, position, ..] = call.arguments;
        relinks(call, [node + NEXT, node + PREVIOUS, position + PREVIOUS, peek::<u64>(position + PREVIOUS) + NEXT])
    });
    // _List_node_base::_M_unhook()
    _ZNSt8__detail15_List_node_base9_M_unhookEv => before(|call| {
        let [next, previous] = peek::<[u64; 2]>(call.arguments[0]);
        relinks(call, [previous + NEXT, next + PREVIOUS])
    });
    // _List_node_base::_M_transfer(first, last)
    _ZNSt8__detail15_List_node_base11_M_transferEPS0_S1_ => before(|call| {
        let [position, first, last, ..] = call.arguments;
        let links = [position, first, last].map(|node| [node + PREVIOUS, peek::<u64>(node + PREVIOUS) + NEXT]);
        relinks(call, links.into_iter().flatten().filter(|_| position != last))
    });
    // _Rb_tree_insert_and_rebalance(on_left, node, parent, header)
    _ZSt29_Rb_tree_insert_and_rebalancebPSt18_Rb_tree_node_baseS0_RS_ => before(|call| {
        let [on_left, node, parent, ..] = call.arguments;
        relinks(call, (8..TREE_NODE).step_by(8).map(|field| node + field).chain([parent + LEFT + if on_left as u8 != 0 { 0 } else { 8 }]))
    });
}

fn relinks(call: &Call, pointers: impl IntoIterator<Item = u64>) -> Then {
    if call.is_checked() {
        pointers.into_iter().for_each(|pointer| call.writes(pointer, 8));
    }
    Then::Leave
}

# For a program with libstdc++ linked in, where preloading cannot stand in front of its functions. `race c++`
# has the linker wrap each one named here, and the wrapper hands the real one to whichever library is loaded.

    .intel_syntax noprefix

    .macro wrap name
    .weak __wrap_\name
    .hidden __wrap_\name
    .type __wrap_\name, @function
__wrap_\name:
    .cfi_startproc
    mov r8, [rip + __cxa_get_globals@GOTPCREL]
    mov r9, [rip + __real_\name@GOTPCREL]
    jmp [rip + __librace_linked_\name@GOTPCREL]
    .cfi_endproc
    .size __wrap_\name, . - __wrap_\name
    .endm

    .text
    wrap _ZNSt15__exception_ptr13exception_ptr10_M_releaseEv
    wrap __cxa_begin_catch
    wrap __cxa_end_catch
    wrap _ZNSt8__detail15_List_node_base7_M_hookEPS0_
    wrap _ZNSt8__detail15_List_node_base9_M_unhookEv
    wrap _ZNSt8__detail15_List_node_base11_M_transferEPS0_S1_
    wrap _ZSt29_Rb_tree_insert_and_rebalancebPSt18_Rb_tree_node_baseS0_RS_

    .section .note.GNU-stack, "", @progbits

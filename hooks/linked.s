# The access hooks, for linking into a program. A direct call saves the jump through the PLT, which
# costs as much as the filter itself. They repeat the look-up in preload/src/hooks/access.rs, and leave
# everything else to whichever library is loaded.

    .intel_syntax noprefix

    .macro hook name, size, bytes
    .p2align 6
    .weak __tsan_\name\size, __tsan_unaligned_\name\size
    .hidden __tsan_\name\size, __tsan_unaligned_\name\size
    .type __tsan_\name\size, @function
__tsan_\name\size:
__tsan_unaligned_\name\size:
    .cfi_startproc
    mov rax, [rip + filter_offset]
    test rax, rax
    jz 2f
    mov rdx, rdi
    mov rsi, rdi
    shr rdx, 1
    shr rsi, 6
    and rdx, fs:[rax + 8]
    or rsi, fs:[rax]
    add rdx, fs:[rax + 16]
    mov ecx, edi
    mov rax, [rdx + \bytes]
    shr rax, cl
    xor rsi, [rdx]
    not eax
    and eax, (1 << \size) - 1
    or rax, rsi
    jnz 1f
    ret
1:  jmp [rip + __librace_v1_missed_\name\size@GOTPCREL]
2:  jmp [rip + __tsan_volatile_\name\size@GOTPCREL]
    .cfi_endproc
    .size __tsan_\name\size, . - __tsan_\name\size
    .endm

    .text
    .irp size, 1, 2, 4, 8, 16
    hook read, \size, 8
    hook write, \size, 16
    .endr

# A library that has no filter of this layout answers zero, and its own hooks are used.
connect:
    push rax
    call [rip + __librace_v1_filter_offset@GOTPCREL]
    mov [rip + filter_offset], rax
    pop rax
    ret

    .section .init_array.00099, "aw", @init_array
    .p2align 3
    .quad connect

    .bss
    .p2align 6
filter_offset:
    .zero 64

    .section .note.GNU-stack, "", @progbits

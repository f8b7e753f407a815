# The access hooks, for linking into a program. A direct call saves the jump through the PLT, which
# costs as much as the filter itself. They repeat the look-up in preload/src/hooks/access.rs, and leave
# everything else to whichever library is loaded.

    .intel_syntax noprefix

# A library's IFUNC resolvers may run before the loader has relocated librace.so, which cannot be used until then.
    .macro pass_on target
    cmp byte ptr [rip + is_ready], 0
    je 4f
3:  jmp [rip + \target@GOTPCREL]
4:  call ask_if_ready
    jnz 3b
    ret
    .endm

# `shift` picks the table of bytes or of words, and `missing` the grains that are unseen or unwritten.
    .macro hook name, size, shift, missing, whole
    .p2align 6
    .weak __tsan_\name\size
    .hidden __tsan_\name\size
    .type __tsan_\name\size, @function
__tsan_\name\size:
    .cfi_startproc
    mov rax, [rip + filter_offset]
    test rax, rax
    jz 2f
    mov edx, edi
    shr edx, \shift + 1
    and edx, fs:[rax + 8 + 8 * \shift]
    add rdx, fs:[rax + 16 + 8 * \shift]
    mov rcx, fs:[rax]
    mov rsi, [rdx + \missing]
    xor rcx, rdi
    xor rcx, [rdx]
    .if \shift
    ror rcx, \shift
    .endif
    cmp rcx, 64 - (\size >> \shift)
    ja 1f
    shr rsi, cl
    .if \size >> \shift > 8
    test si, si
    .else
    test sil, (1 << (\size >> \shift)) - 1
    .endif
    jnz 1f
    ret
1:  jmp [rip + __librace_v2_missed_\name\size@GOTPCREL]
2:  pass_on __tsan_volatile_\whole\size
    .cfi_endproc
    .size __tsan_\name\size, . - __tsan_\name\size
    .endm

    .macro function_hook name
    .p2align 4
    .weak __tsan_\name
    .hidden __tsan_\name
    .type __tsan_\name, @function
__tsan_\name:
    .cfi_startproc
    pass_on __librace_v2_\name
    .cfi_endproc
    .size __tsan_\name, . - __tsan_\name
    .endm

    .text
    .irp size, 1, 2
    hook read, \size, 0, 8, read
    hook write, \size, 0, 16, write
    .endr
    .irp size, 4, 8, 16
    hook read, \size, 2, 8, read
    hook write, \size, 2, 16, write
    .endr
    .irp size, 1, 2, 4, 8, 16
    hook unaligned_read, \size, 0, 8, read
    hook unaligned_write, \size, 0, 16, write
    .endr
    function_hook func_entry
    function_hook func_exit

# Answers in the zero flag. The function that it calls changes only rax.
ask_if_ready:
    .cfi_startproc
    call [rip + __librace_v2_is_ready@GOTPCREL]
    test al, al
    jz 1f
    mov [rip + is_ready], al
1:  ret
    .cfi_endproc

# A library that has no filter of this layout answers zero, and its own hooks are used.
connect:
    push rax
    call [rip + __librace_v2_filter_offset@GOTPCREL]
    mov [rip + filter_offset], rax
    pop rax
    ret

    .section .init_array.00099, "aw", @init_array
    .p2align 3
    .quad connect

    .bss
    .p2align 6
filter_offset:
    .zero 8
is_ready:
    .zero 56

    .section .note.GNU-stack, "", @progbits

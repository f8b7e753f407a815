/* gcc expands these built-in functions in line after it has instrumented the code, where nothing sees their
 * accesses. Adding a zero that it cannot know to be one makes it call the library instead. Fortified functions
 * and libstdc++ use these names, so -fno-builtin does not reach them.
 *
 * gcc reads a header of this name before every file. Unlike one given to -include, it leaves precompiled headers
 * usable. Only macros are here, so preprocessing any kind of file gives what it gave before. */
#include_next <stdc-predef.h>
#if defined __STDC__ && !defined __ASSEMBLER__ && !defined __clang__ && !defined __LIBRACE_ZERO

/* No address in a user's process has its top bits set. The product may be anything, for all that gcc knows. */
#define __LIBRACE_ZERO (((__SIZE_TYPE__)__builtin_dwarf_cfa() >> 57) * 0x5555555555555555UL)

/* A copy of one word becomes a load and a store early enough to be instrumented, unless it is from a literal. */
#define __LIBRACE_IS_WORD(from, size) \
    (__builtin_constant_p(size) && (size) <= (__GNUC__ < 12 ? 8 : 16) && ((size) & ((size) - 1)) == 0 \
     && !__builtin_constant_p(__builtin_strlen((const char *)(from))))
#define __LIBRACE_SIZE(from, size) ((size) + (__LIBRACE_IS_WORD(from, size) ? 0 : __LIBRACE_ZERO))

/* A comma in a template's arguments looks like one more of the macro's, and then only the end can be trusted. */
#define __LIBRACE_THREE(to, from, size) (to, from, __LIBRACE_SIZE(from, size))
#define __LIBRACE_MORE(...) (__VA_ARGS__ + __LIBRACE_ZERO)
#define __LIBRACE_FOURTH(a, b, c, d, ...) d
#define __LIBRACE_SECOND(...) __LIBRACE_FOURTH(, , __VA_ARGS__)
/* This is the fourth argument only if there were three, and only then does its comma change which is second. */
#define __LIBRACE_PROBE() , __LIBRACE_THREE
#define __LIBRACE_CHOOSE(fourth) __LIBRACE_SECOND(fourth(), __LIBRACE_MORE, )
#define __LIBRACE_COPY(...) __LIBRACE_CHOOSE(__LIBRACE_FOURTH(__VA_ARGS__, __LIBRACE_PROBE, ))(__VA_ARGS__)

#define __builtin_memcpy(...) __builtin_memcpy __LIBRACE_COPY(__VA_ARGS__)
#define __builtin_memmove(...) __builtin_memmove __LIBRACE_COPY(__VA_ARGS__)
#define __builtin_mempcpy(...) __builtin_mempcpy __LIBRACE_MORE(__VA_ARGS__)
#define __builtin_memset(...) __builtin_memset __LIBRACE_MORE(__VA_ARGS__)
#define __builtin_bzero(...) __builtin_bzero __LIBRACE_MORE(__VA_ARGS__)
#define __builtin_strncpy(...) __builtin_strncpy __LIBRACE_MORE(__VA_ARGS__)
#define __builtin_strcpy(...) __builtin___strcpy_chk(__VA_ARGS__, __LIBRACE_ZERO - 1)

/* A checked function stays a call while the size of its target is unknown. */
#define __builtin___memcpy_chk(to, from, size, ...) \
    __builtin___memcpy_chk(to, from, size, __VA_ARGS__ + (__LIBRACE_IS_WORD(from, size) ? 0 : __LIBRACE_ZERO))
#define __builtin___memmove_chk(...) __builtin___memmove_chk __LIBRACE_MORE(__VA_ARGS__)
#define __builtin___mempcpy_chk(...) __builtin___mempcpy_chk __LIBRACE_MORE(__VA_ARGS__)
#define __builtin___memset_chk(...) __builtin___memset_chk __LIBRACE_MORE(__VA_ARGS__)
#define __builtin___strcpy_chk(...) __builtin___strcpy_chk __LIBRACE_MORE(__VA_ARGS__)
#define __builtin___stpcpy_chk(...) __builtin___stpcpy_chk __LIBRACE_MORE(__VA_ARGS__)
#define __builtin___strncpy_chk(...) __builtin___strncpy_chk __LIBRACE_MORE(__VA_ARGS__)
#define __builtin___stpncpy_chk(...) __builtin___stpncpy_chk __LIBRACE_MORE(__VA_ARGS__)
#define __builtin___strcat_chk(...) __builtin___strcat_chk __LIBRACE_MORE(__VA_ARGS__)
#define __builtin___strncat_chk(...) __builtin___strncat_chk __LIBRACE_MORE(__VA_ARGS__)
#define __builtin___sprintf_chk(to, flag, room, ...) __builtin___sprintf_chk(to, flag, (room) + __LIBRACE_ZERO, __VA_ARGS__)
#define __builtin___snprintf_chk(to, size, flag, room, ...) \
    __builtin___snprintf_chk(to, size, flag, (room) + __LIBRACE_ZERO, __VA_ARGS__)

#endif

AC_INIT([counter], [1])
AM_INIT_AUTOMAKE([foreign])
AC_PROG_CC
AC_CHECK_HEADER([pthread.h], [], [AC_MSG_ERROR([no pthread.h])])
AC_CHECK_FUNC([pthread_create], [], [AC_MSG_ERROR([no pthread_create])])
AC_CONFIG_FILES([Makefile])
AC_OUTPUT

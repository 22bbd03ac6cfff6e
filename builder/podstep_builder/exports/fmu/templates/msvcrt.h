/* Stands in for the C library's headers when the Windows binary is built. Each function declared
 * here is imported from msvcrt.dll. */
#ifndef PODSTEP_MSVCRT_INCLUDED
#define PODSTEP_MSVCRT_INCLUDED

#include <stdarg.h>
#include <stddef.h>

void *calloc(size_t count, size_t size);
void free(void *memory);
void *memcpy(void *to, const void *from, size_t size);
void *memmove(void *to, const void *from, size_t size);
void *memset(void *to, int byte, size_t size);
int memcmp(const void *a, const void *b, size_t size);
int strcmp(const char *a, const char *b);
size_t strlen(const char *text);
int _vsnprintf(char *text, size_t size, const char *format, va_list arguments);
double exp(double x);
float expf(float x);
double log(double x);
float logf(float x);
double sin(double x);
float sinf(float x);
double cos(double x);
float cosf(float x);
double sqrt(double x);
float sqrtf(float x);

#define vsnprintf _vsnprintf /* It does not end a text that it had to cut short. */
#define memcpy __builtin_memcpy
#define memset __builtin_memset
#define fabs __builtin_fabs
#define fabsf __builtin_fabsf
#define isfinite __builtin_isfinite
#define isinf __builtin_isinf
#define isnan __builtin_isnan
#define INFINITY __builtin_inff()
#define NAN __builtin_nanf("")

/* The compiler refers to this wherever there is floating point. */
__declspec(selectany) int _fltused = 1;

#endif

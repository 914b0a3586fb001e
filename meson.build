project(
  'statespace_em', 'c', 'cython',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)
fs = import('fs')
cc = meson.get_compiler('c')

engine = 'statespace_em/engine'
checked = get_option('check_bounds') ? 'True' : 'False'
cython_args = [
  '-I', meson.current_source_dir() / engine,
  '-X', 'boundscheck=@0@,initializedcheck=@0@'.format(checked),
  '-X', 'language_level=3,wraparound=False,cdivision=True,auto_pickle=False',
]

if cc.get_argument_syntax() == 'msvc'
  # MSVC and clang-cl. Both flags for contraction allow fused multiply-adds and nothing else.
  c_args = cc.get_supported_arguments(cc.get_id() == 'msvc' ? '/fp:contract' : '/clang:-ffp-contract=fast')
  avx2_args = ['/arch:AVX2']
  avx512_args = ['/arch:AVX512']
  batch_args = []
else
  # The kernels are vectorised and unrolled by hand, so -O3 would only lengthen the build.
  c_args = cc.get_supported_arguments(
    '-O2', '-fpeel-loops', '-ffp-contract=fast', '-fno-math-errno', '-Wno-psabi', '-Wno-unused-function',
  )
  avx2_args = ['-mavx2', '-mfma']
  if host_machine.system() == 'windows' and cc.get_id() == 'gcc'
    # MinGW spills wide registers with aligned moves, but does not align the stack for them (GCC bug 54412).
    avx2_args += '-Wa,-muse-unaligned-vector-move'
  endif
  avx512_args = avx2_args + ['-mavx512f']
  # The batch kernel leaves the unrolling to the compiler.
  batch_args = cc.get_supported_arguments('-O3', '-fno-unswitch-loops', '-fno-tree-loop-distribute-patterns')
endif
if get_option('check_bounds')
  c_args += '-DSSEM_CHECK_BOUNDS'
endif
if get_option('standard_c')
  c_args += ['-DSSEM_STANDARD_C'] + cc.get_supported_arguments('-Werror=vla')
endif

# Each module is built once for any processor and, on x86-64, once more for AVX2 with FMA.
# engine/_dispatch.py chooses among the builds at import.
variants = {'': []}
if host_machine.cpu_family() == 'x86_64' and cc.has_multi_arguments(avx2_args)
  variants += {'_avx2': avx2_args}
endif

# The batch kernel fills any register, so it has a build for AVX-512 too.
batch_variants = variants
if variants.has_key('_avx2') and cc.has_multi_arguments(avx512_args)
  batch_variants += {'_avx512': avx512_args}
endif

headers = include_directories(engine / 'kernels/platform', engine / 'kernels/matrix', engine / 'kernels/batch')

sources = []
foreach module : ['_batch', '_bfgs', '_core', '_fista', '_tape', '_varying']
  sources += 'engine/@0@.pyx'.format(module)
  is_batch = module == '_batch'
  foreach suffix, flags : is_batch ? batch_variants : variants
    py.extension_module(
      module + suffix,
      fs.copyfile(engine / module + '.pyx', module + suffix + '.pyx'),
      cython_args: cython_args + ['--module-name', 'statespace_em.engine.' + module + suffix],
      c_args: c_args + flags + (is_batch ? batch_args : []),
      include_directories: headers,
      dependencies: cc.find_library('m', required: false),
      install: true,
      subdir: engine,
    )
  endforeach
endforeach

# The wheel has no Cython or C sources. meson-python's own patterns do not reach into a folder that is installed whole.
install_subdir(
  'statespace_em',
  exclude_files: sources,
  exclude_directories: ['engine/kernels'],
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
)

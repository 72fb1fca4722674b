/** Loads the native onnxruntime-node package on first use, so that a failure to load it becomes a clear message. */

import type { Choice } from '../../common/api/choices.js';
import { describeError, KenosisError } from '../../common/errors.js';
import { once } from '../../common/once.js';

/** The onnxruntime-node module. */
export type Runtime = typeof import('onnxruntime-node');

/** Creates the error for a failed import of onnxruntime-node, with the remedy for this platform. */
export function createLoadError(
  cause: unknown,
  platform: string = process.platform,
  arch: string = process.arch,
): KenosisError {
  const message =
    platform === 'darwin' && arch === 'x64'
      ? 'onnxruntime-node has no binary for Intel Macs. On Apple silicon, install the arm64 build of Node. Otherwise run Kenosis in a Linux container.'
      : `onnxruntime-node does not load on ${platform} ${arch}: ${describeError(cause)}. Install Kenosis again, on Linux with glibc, Windows, or macOS on Apple silicon.`;
  return new KenosisError('unsupported-system', message, cause);
}

/** Imports ONNX Runtime, with only fatal errors logged, and its telemetry off unless the environment says otherwise. */
export async function loadRuntime(): Promise<Runtime> {
  process.env.ORT_DISABLE_TELEMETRY ??= '1';
  const runtime = await import('onnxruntime-node').catch((error: unknown) => {
    throw createLoadError(error);
  });
  runtime.env.logLevel = 'fatal';
  return runtime;
}

/** The interface that onnxruntime-node and onnxruntime-web share. */
export type CommonRuntime = Pick<Runtime, 'InferenceSession' | 'Tensor' | 'env'>;

/** The name is in a variable so that the compiler does not need this optional package. */
const WEB_RUNTIME_PACKAGE = 'onnxruntime-web';

/** Imports onnxruntime-web, or returns undefined if it is not installed. */
export const findWebRuntime = once(async (): Promise<CommonRuntime | undefined> => {
  const runtime: CommonRuntime | undefined = await import(WEB_RUNTIME_PACKAGE).catch(() => undefined);
  // A page has only one thread, unless it is cross-origin isolated.
  if (runtime) runtime.env.wasm.numThreads = 1;
  return runtime;
});

/**
 * Imports the package that has an execution provider.
 *
 * @throws KenosisError `invalid-option` if that is onnxruntime-web, and it is not installed.
 */
export async function loadRuntimeFor(provider: Choice<'provider'> | undefined): Promise<CommonRuntime> {
  const runtime = provider === 'wasm' ? await findWebRuntime() : await loadRuntime();
  if (runtime) return runtime;
  throw new KenosisError(
    'invalid-option',
    '--provider wasm needs onnxruntime-web. Install it beside Kenosis: npm install onnxruntime-web',
  );
}

/** Returns the installed version of ONNX Runtime, such as "1.24.1". */
export async function getRuntimeVersion(provider?: Choice<'provider'>): Promise<string> {
  const { versions } = (await loadRuntimeFor(provider)).env;
  return (provider === 'wasm' ? versions.web : versions.node) ?? 'unknown';
}

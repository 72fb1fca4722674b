/** Loads the native onnxruntime-node package on first use, so that a failure to load it becomes a clear message. */

import { describeError, KenosisError } from '../../common/errors.js';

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

/** Returns the installed version of ONNX Runtime, such as "1.24.1". */
export async function getRuntimeVersion(): Promise<string> {
  return (await loadRuntime()).env.versions.node ?? 'unknown';
}

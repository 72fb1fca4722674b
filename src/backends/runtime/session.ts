/**
 * Opens ONNX Runtime inference sessions on in-memory graphs, and runs them on plain tensor data.
 *
 * This wraps onnxruntime-node, so that the rest of the code deals with neither its types nor its error messages.
 */

import type { InferenceSession } from 'onnxruntime-node';
import type { Choice } from '../../common/api/choices.js';
import { createOutOfMemoryError, describeError, KenosisError, OUT_OF_MEMORY_PATTERN } from '../../common/errors.js';
import { createScratchError, Scratch } from '../../common/files.js';
import { isQatGraph } from '../../ir/detect-qat.js';
import type { Graph } from '../../ir/graph/graph.js';
import { ARRAY_TYPES, type ElementType, elementsFromBytes, type TensorData } from '../../ir/graph/tensor.js';
import { countWeightBytes, encodeGraph } from '../../ir/onnx/write.js';
import { createByteInputAdapter } from './byte-input.js';
import { type CommonRuntime, loadRuntimeFor } from './load.js';
import { prepareForSession } from './prepare-for-session.js';
import { trackUsage } from './usage.js';
import { getOrCreateWeightStore } from './weight-store.js';

/** Tensors by name: the inputs of a run, or its outputs. */
export type NamedTensors = Record<string, TensorData>;

export interface SessionOptions {
  /** The execution provider. The default is the CPU. */
  provider?: Choice<'provider'>;
  /** The number of intra-op threads. The default, 0, lets the runtime choose. */
  threads?: number;
  /** The runtime's graph optimization level. The default is `all`. */
  optimization?: 'disabled' | 'basic' | 'extended' | 'all';
  /**
   * The path to which the runtime saves the graph after its own optimizations, which shows the kernels that will run.
   */
  optimizedPath?: string;
  /** Turns profiling on, and sets the path prefix of the profile's file. */
  profilePrefix?: string;
  /**
   * Whether to turn the memory arena off, so that memory is returned after each run. Runs then take a little longer.
   */
  releaseMemory?: boolean;
  /**
   * Whether to skip repacking the weights into the kernels' layout. That loads faster and runs slower, which suits a
   * few runs. Repacking is always skipped if `optimization` is `disabled`.
   */
  skipPrepacking?: boolean;
}

/** A loaded model. */
export interface Session {
  /** Runs the model. Extra inputs are ignored, and outputs that are not numeric tensors are left out. */
  run(runInputs: NamedTensors): Promise<NamedTensors>;
  /** Writes the profile's file, if the session has a `profilePrefix`. */
  endProfiling(): void;
}

/** A session that its owner must close. */
export interface OpenSession extends Session {
  close(): Promise<void>;
}

/** Anything that can run a model, such as a session or a chain of sessions. */
export type Runner = Pick<Session, 'run'>;

/** A runner that its owner must close. */
export type OpenRunner = Pick<OpenSession, 'run' | 'close'>;

/** Matches the C++ file, line and function signature in the runtime's error messages. */
const SOURCE_LOCATION = /\S+\.(cc|h|cpp):\d+ (.*?\) ?(const )?(\[with .*?\] )?)?/g;
const MAX_MESSAGE_CHARACTERS = 400;

/**
 * An error from ONNX Runtime. Only the caller knows whether the model or Kenosis is at fault, so the caller turns this
 * into a message for the user.
 */
export class RuntimeFailure extends Error {
  constructor(cause: unknown) {
    super(describeError(cause).replace(SOURCE_LOCATION, '').slice(0, MAX_MESSAGE_CHARACTERS), { cause });
  }
}

/**
 * The size of weights above which a model is passed to the runtime as files that it memory-maps, and not as another
 * copy in memory.
 */
const MAX_IN_MEMORY_BYTES = 2 ** 24;

/** The runtime's log severity at which it prints only fatal errors. */
const LOG_FATAL_ONLY = 4;

/** Translates the options into onnxruntime-node's. */
function toNativeOptions(
  graph: Graph,
  options: SessionOptions,
  { hasExternalData }: { hasExternalData: boolean },
): InferenceSession.SessionOptions {
  const { threads = 0, optimization = 'all', optimizedPath, profilePrefix } = options;
  // This CPU's int8 kernels may saturate. A model for hardware that never does (`hasExactAccumulation`) therefore runs
  // in float between its Q/DQ nodes. The exception is a session that is opened to inspect or profile those kernels.
  // A model from quantization-aware training does too, since that is the arithmetic that it was trained with.
  const disablesQdqFusion = (graph.hasExactAccumulation || isQatGraph(graph)) && !optimizedPath && !profilePrefix;
  return {
    executionProviders: [options.provider ?? 'cpu'],
    intraOpNumThreads: threads,
    interOpNumThreads: 1,
    graphOptimizationLevel: optimization,
    logSeverityLevel: LOG_FATAL_ONLY,
    enableCpuMemArena: !options.releaseMemory,
    extra: {
      session: {
        // The runtime's idle threads would otherwise spin between runs, on the cores that decode the next images.
        force_spinning_stop: '1',
        disable_quant_qdq: disablesQdqFusion ? '1' : '0',
        // The runtime would otherwise replace two consecutive pairs with one that has another scale.
        disable_double_qdq_remover: disablesQdqFusion ? '1' : '0',
        disable_prepacking: options.skipPrepacking || optimization === 'disabled' ? '1' : '0',
        ...(hasExternalData && optimizedPath
          ? { optimized_model_external_initializers_file_name: 'optimized.data' }
          : {}),
      },
    },
    ...(optimizedPath ? { optimizedModelFilePath: optimizedPath } : {}),
    ...(profilePrefix ? { enableProfiling: true, profileFilePrefix: profilePrefix } : {}),
  };
}

/** Wraps a native session. `adaptInputs` converts the inputs before each run. */
function wrapNativeSession(
  runtime: CommonRuntime,
  native: InferenceSession,
  adaptInputs: (runInputs: NamedTensors) => NamedTensors,
): Session {
  const outputNames = native.outputMetadata
    .filter((output) => output.isTensor && output.type in ARRAY_TYPES)
    .map(({ name }) => name);
  return {
    endProfiling: () => native.endProfiling(),
    async run(callerInputs) {
      const runInputs = adaptInputs(callerInputs);
      const inputs = native.inputNames.map((name) => {
        if (!runInputs[name]) throw new RuntimeFailure(`no value was given for the input "${name}"`);
        return [name, new runtime.Tensor(runInputs[name].type, runInputs[name].data, runInputs[name].dims)];
      });
      if (!outputNames.length)
        throw new RuntimeFailure('none of its outputs is a numeric tensor, or is made from one in the main graph');
      const outputs = await trackUsage('runs', () =>
        native.run(Object.fromEntries(inputs), outputNames, { logSeverityLevel: LOG_FATAL_ONLY }),
      ).catch(rethrowRuntimeError);
      const entries = outputNames.map((name) => {
        const { type, dims, data } = outputs[name];
        const { buffer, byteOffset, byteLength } = data as ArrayBufferView;
        const elements = elementsFromBytes(type as ElementType, new Uint8Array(buffer, byteOffset, byteLength));
        return [name, { type, dims, data: elements }];
      });
      return Object.fromEntries(entries);
    },
  };
}

/**
 * Rethrows a native error: as a user-facing error if the disk or the memory ran out, and as a `RuntimeFailure`
 * otherwise.
 */
function rethrowRuntimeError(error: unknown): never {
  // This is all that the runtime says when it cannot save the optimized graph.
  if (/serialization failed/.test(describeError(error)))
    throw createScratchError(new Error('the disk may be full', { cause: error }));
  if (OUT_OF_MEMORY_PATTERN.test(describeError(error))) throw createOutOfMemoryError(error);
  throw new RuntimeFailure(error);
}

/** Loads a graph into the runtime: from memory if it is small, and otherwise from temporary files. */
async function createNativeSession(
  runtime: CommonRuntime,
  graph: Graph,
  options: SessionOptions,
  scratch: Scratch,
): Promise<InferenceSession> {
  // WebAssembly cannot map files.
  const hasExternalData = options.provider !== 'wasm' && countWeightBytes(graph) > MAX_IN_MEMORY_BYTES;
  const nativeOptions = toNativeOptions(graph, options, { hasExternalData });
  if (!hasExternalData)
    return runtime.InferenceSession.create(encodeGraph(graph), nativeOptions).catch(rethrowRuntimeError);
  const path = await getOrCreateWeightStore(scratch).writeModel(graph);
  return runtime.InferenceSession.create(path, nativeOptions).catch(rethrowRuntimeError);
}

/**
 * Opens a session on a graph. The caller must close it.
 *
 * @throws RuntimeFailure If ONNX Runtime cannot load the graph.
 */
export async function openSession(graph: Graph, options: SessionOptions = {}): Promise<OpenSession> {
  const runtime = await loadRuntimeFor(options.provider);
  // This owns the temporary files from which a large model is loaded, for as long as the session is open.
  const scratch = new Scratch();
  const load = () => createNativeSession(runtime, prepareForSession(graph), options, scratch);
  // `trackUsage` counts and times the sessions that are opened, and likewise their runs.
  const native = await trackUsage('sessions', load).catch(async (error: unknown) => {
    await scratch.remove();
    throw error;
  });
  return {
    // If Kenosis gave the model a uint8 image input, the adapter converts float images to those bytes.
    ...wrapNativeSession(runtime, native, createByteInputAdapter(graph)),
    close: () => native.release().finally(() => scratch.remove()),
  };
}

/** Opens a session on each graph in turn. If one fails, the earlier ones are closed. */
export async function openSessions(graphs: readonly Graph[], options: SessionOptions = {}): Promise<OpenSession[]> {
  const sessions: OpenSession[] = [];
  try {
    for (const graph of graphs) sessions.push(await openSession(graph, options));
    return sessions;
  } catch (error) {
    await closeAll(sessions);
    throw error;
  }
}

/** Closes the sessions, one after another. */
export async function closeAll(sessions: readonly OpenRunner[]): Promise<void> {
  for (const session of sessions) await session.close();
}

/** Opens a session on each graph, passes them to `work`, and closes them afterwards. */
export async function withSessions<T>(
  graphs: readonly Graph[],
  options: SessionOptions,
  work: (sessions: Session[]) => Promise<T>,
): Promise<T> {
  const sessions = await openSessions(graphs, options);
  try {
    return await work(sessions);
  } finally {
    await closeAll(sessions);
  }
}

/** Opens a session, passes it to `work`, and closes it afterwards. */
export function withSession<T>(
  graph: Graph,
  options: SessionOptions,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  return withSessions([graph], options, ([session]) => work(session));
}

/** A runner that loads its model at the first run, and so costs nothing if it is never used. */
export class LazySession implements OpenRunner {
  #session?: Promise<OpenRunner>;

  /** @param open Opens the real session. It receives the inputs of the first run. */
  constructor(private readonly open: (runInputs: NamedTensors) => Promise<OpenRunner>) {}

  async run(runInputs: NamedTensors): Promise<NamedTensors> {
    this.#session ??= this.open(runInputs);
    return (await this.#session).run(runInputs);
  }

  async close(): Promise<void> {
    // If opening failed, `run` has already thrown that error.
    const session = await this.#session?.catch(() => undefined);
    await session?.close();
    this.#session = undefined;
  }
}

/** Creates a `LazySession`, passes it to `work`, and closes it afterwards. */
export async function withLazySession<T>(
  open: (runInputs: NamedTensors) => Promise<OpenRunner>,
  work: (session: Runner) => Promise<T>,
): Promise<T> {
  const session = new LazySession(open);
  try {
    return await work(session);
  } finally {
    await session.close();
  }
}

/**
 * Runs `work` on one of the user's own models, where a `RuntimeFailure` means a problem with that model and not a bug
 * in Kenosis.
 *
 * @throws KenosisError With the code `unsupported-model`, in place of a `RuntimeFailure`.
 */
export async function reportFailureAsModelError<T>(modelName: string, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    if (!(error instanceof RuntimeFailure)) throw error;
    const remedy =
      'Check that the inputs have the size that it was made for, or export it again with standard operators';
    const message = `ONNX Runtime cannot run ${modelName}: ${error.message}. ${remedy}.`;
    throw new KenosisError('unsupported-model', message, error);
  }
}

/**
 * Returns the result of a run, or undefined if the runtime rejects it, as when the model does not accept inputs of that
 * size.
 */
export function ignoreRuntimeFailure<T>(run: Promise<T>): Promise<T | undefined> {
  return run.catch((error: unknown) => {
    if (error instanceof RuntimeFailure) return undefined;
    throw error;
  });
}

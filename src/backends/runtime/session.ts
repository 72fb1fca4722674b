import type { InferenceSession } from 'onnxruntime-node';
import type { Choice } from '../../common/api/choices.js';
import { createOutOfMemoryError, describeError, KenosisError, OUT_OF_MEMORY_PATTERN } from '../../common/errors.js';
import { createScratchError, Scratch } from '../../common/files.js';
import type { Graph } from '../../ir/graph/graph.js';
import { ARRAY_TYPES, type ElementType, elementsFromBytes, type TensorData } from '../../ir/graph/tensor.js';
import { countWeightBytes, encodeGraph } from '../../ir/onnx/write.js';
import { createByteInputAdapter } from './byte-input.js';
import { loadRuntime, type Runtime } from './load.js';
import { prepareForSession } from './prepare-for-session.js';
import { trackUsage } from './usage.js';
import { getOrCreateWeightStore } from './weight-store.js';

export type Feed = Record<string, TensorData>;

export interface SessionOptions {
  provider?: Choice<'provider'>;
  /** 0 lets the runtime choose. */
  threads?: number;
  optimization?: 'disabled' | 'basic' | 'extended' | 'all';
  optimizedPath?: string;
  profilePrefix?: string;
  /** Gives its memory back after each run, which then takes a little longer. */
  releaseMemory?: boolean;
  /** For a few runs only. Its weights are then read where they lie, and not first packed into a faster order. */
  skipPrepacking?: boolean;
}

export interface Session {
  /** Outputs that are not numeric tensors are left out. */
  run(feed: Feed): Promise<Feed>;
  endProfiling(): void;
}

/** A session that its holder must close. */
export interface OpenSession extends Session {
  close(): Promise<void>;
}

export type Runner = Pick<Session, 'run'>;

export type OpenRunner = Pick<OpenSession, 'run' | 'close'>;

/** What the runtime said. Callers know whose fault it is, and word the message. */
export class RuntimeFailure extends Error {
  constructor(cause: unknown) {
    const sourceLocation = /\S+\.(cc|h|cpp):\d+ (.*?\) ?(const )?(\[with .*?\] )?)?/g;
    super(describeError(cause).replace(sourceLocation, '').slice(0, 400), { cause });
  }
}

/** Above this a model goes to the runtime as files, which it maps, and not as one more copy in memory. */
const MAX_IN_MEMORY_BYTES = 2 ** 24;

function nativeOptions(graph: Graph, options: SessionOptions, large: boolean): InferenceSession.SessionOptions {
  const { threads = 0, optimization = 'all', optimizedPath, profilePrefix } = options;
  return {
    ...(options.provider === 'webgpu' && { executionProviders: ['webgpu'] }),
    intraOpNumThreads: threads,
    interOpNumThreads: 1,
    graphOptimizationLevel: optimization,
    logSeverityLevel: 4,
    enableCpuMemArena: !options.releaseMemory,
    extra: {
      session: {
        // Idle workers would otherwise spin, and take the cores that decode the next images.
        force_spinning_stop: '1',
        // The integer kernels may saturate. A session that is looked into keeps them.
        disable_quant_qdq: graph.hasExactAccumulation && !optimizedPath && !profilePrefix ? '1' : '0',
        disable_prepacking: options.skipPrepacking || optimization === 'disabled' ? '1' : '0',
        ...(large && optimizedPath ? { optimized_model_external_initializers_file_name: 'optimized.data' } : {}),
      },
    },
    ...(optimizedPath ? { optimizedModelFilePath: optimizedPath } : {}),
    ...(profilePrefix ? { enableProfiling: true, profileFilePrefix: profilePrefix } : {}),
  };
}

function wrap(runtime: Runtime, native: InferenceSession, feeder: (feed: Feed) => Feed): Session {
  const wanted = native.outputMetadata.filter((output) => output.isTensor && output.type in ARRAY_TYPES);
  const names = wanted.map(({ name }) => name);
  return {
    endProfiling: () => native.endProfiling(),
    async run(given) {
      const feed = feeder(given);
      const inputs = native.inputNames.map((name) => {
        if (!feed[name]) throw new RuntimeFailure(`no value was given for the input "${name}"`);
        return [name, new runtime.Tensor(feed[name].type, feed[name].data, feed[name].dims)];
      });
      if (!names.length)
        throw new RuntimeFailure('none of its outputs is a numeric tensor, or is made from one in the main graph');
      const outputs = await trackUsage('runs', () =>
        native.run(Object.fromEntries(inputs), names, { logSeverityLevel: 4 }),
      ).catch(fail);
      const entries = names.map((name) => {
        const { type, dims, data } = outputs[name];
        const { buffer, byteOffset, byteLength } = data as ArrayBufferView;
        const elements = elementsFromBytes(type as ElementType, new Uint8Array(buffer, byteOffset, byteLength));
        return [name, { type, dims, data: elements }];
      });
      return Object.fromEntries(entries);
    },
  };
}

function fail(error: unknown): never {
  // All that the runtime says when it cannot save the optimized graph.
  if (/serialization failed/.test(describeError(error)))
    throw createScratchError(new Error('the disk may be full', { cause: error }));
  if (OUT_OF_MEMORY_PATTERN.test(describeError(error))) throw createOutOfMemoryError(error);
  throw new RuntimeFailure(error);
}

async function load(
  runtime: Runtime,
  graph: Graph,
  options: SessionOptions,
  scratch: Scratch,
): Promise<InferenceSession> {
  if (countWeightBytes(graph) <= MAX_IN_MEMORY_BYTES)
    return runtime.InferenceSession.create(encodeGraph(graph), nativeOptions(graph, options, false)).catch(fail);
  const path = await getOrCreateWeightStore(scratch).writeModel(graph);
  return runtime.InferenceSession.create(path, nativeOptions(graph, options, true)).catch(fail);
}

export async function openSession(graph: Graph, options: SessionOptions = {}): Promise<OpenSession> {
  const runtime = await loadRuntime();
  const scratch = new Scratch();
  const native = await trackUsage('sessions', () => load(runtime, prepareForSession(graph), options, scratch)).catch(
    async (error: unknown) => {
      await scratch.remove();
      throw error;
    },
  );
  return {
    ...wrap(runtime, native, createByteInputAdapter(graph)),
    close: () => native.release().finally(() => scratch.remove()),
  };
}

/** Opens them in turn. If one fails, those before it are closed. */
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

export async function closeAll(sessions: readonly OpenRunner[]): Promise<void> {
  for (const session of sessions) await session.close();
}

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

export function withSession<T>(graph: Graph, options: SessionOptions, work: (own: Session) => Promise<T>): Promise<T> {
  return withSessions([graph], options, ([session]) => work(session));
}

/** Loads its model at the first run, which may never come. `open` gets that run's inputs. */
export class LazySession implements OpenRunner {
  #session?: Promise<OpenRunner>;

  constructor(private readonly open: (feed: Feed) => Promise<OpenRunner>) {}

  async run(feed: Feed): Promise<Feed> {
    this.#session ??= this.open(feed);
    return (await this.#session).run(feed);
  }

  async close(): Promise<void> {
    // A failure to open has been thrown by `run`.
    const session = await this.#session?.catch(() => undefined);
    await session?.close();
    this.#session = undefined;
  }
}

export async function withLazySession<T>(
  open: (feed: Feed) => Promise<OpenRunner>,
  work: (session: Runner) => Promise<T>,
): Promise<T> {
  const session = new LazySession(open);
  try {
    return await work(session);
  } finally {
    await session.close();
  }
}

/** Runs work on a model of the user's, where a failure of the runtime is that model's fault. */
export async function reportFailureAsModelError<T>(name: string, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    if (!(error instanceof RuntimeFailure)) throw error;
    const remedy =
      'Check that the inputs have the size that it was made for, or export it again with standard operators';
    throw new KenosisError('unsupported-model', `ONNX Runtime cannot run ${name}: ${error.message}. ${remedy}.`, error);
  }
}

/** Nothing, where the model does not take those inputs. */
export function ignoreRuntimeFailure<T>(run: Promise<T>): Promise<T | undefined> {
  return run.catch((error: unknown) => {
    if (error instanceof RuntimeFailure) return undefined;
    throw error;
  });
}

import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { InferenceSession } from 'onnxruntime-node';
import type { Graph } from '../graph/graph.js';
import { ARRAY_TYPES, type ElementType, elementsOf, type TensorData } from '../graph/tensor.js';
import { encodeGraph, encodeWithExternalData, weightBytes } from '../onnx/write.js';
import { KenosisError, OUT_OF_MEMORY, outOfMemory, reasonOf } from '../support/errors.js';
import { scratchError, withScratchFolder } from '../support/files.js';
import { loadRuntime, type Runtime } from './load.js';
import { measurable } from './measurable.js';

export type Feed = Record<string, TensorData>;

export interface SessionOptions {
  /** 0 lets the runtime choose. */
  threads?: number;
  optimization?: 'disabled' | 'basic' | 'extended' | 'all';
  optimizedPath?: string;
  profilePrefix?: string;
  /** Gives its memory back after each run, which then takes a little longer. */
  lean?: boolean;
}

export interface Session {
  /** Outputs that are not numeric tensors are left out. */
  run(feed: Feed): Promise<Feed>;
  endProfiling(): void;
}

/** What the runtime said. Callers know whose fault it is, and word the message. */
export class RuntimeFailure extends Error {
  constructor(cause: unknown) {
    const sourceLocation = /\S+\.(cc|h|cpp):\d+ (.*?\) ?(const )?(\[with .*?\] )?)?/g;
    super(reasonOf(cause).replace(sourceLocation, '').slice(0, 400), { cause });
  }
}

/** Above this a model goes to the runtime as files, which it maps, and not as one more copy in memory. */
const MAX_IN_MEMORY_BYTES = 2 ** 28;

function nativeOptions(options: SessionOptions, large: boolean): InferenceSession.SessionOptions {
  const { threads = 0, optimization = 'all', optimizedPath, profilePrefix } = options;
  return {
    intraOpNumThreads: threads,
    interOpNumThreads: 1,
    graphOptimizationLevel: optimization,
    logSeverityLevel: 4,
    enableCpuMemArena: !options.lean,
    extra: {
      session: {
        // Idle workers would otherwise spin, and take the cores that decode the next images.
        force_spinning_stop: '1',
        ...(large && optimizedPath ? { optimized_model_external_initializers_file_name: 'optimized.data' } : {}),
      },
    },
    ...(optimizedPath ? { optimizedModelFilePath: optimizedPath } : {}),
    ...(profilePrefix ? { enableProfiling: true, profileFilePrefix: profilePrefix } : {}),
  };
}

function wrap(runtime: Runtime, native: InferenceSession): Session {
  const wanted = native.outputMetadata.filter((output) => output.isTensor && output.type in ARRAY_TYPES);
  const names = wanted.map(({ name }) => name);
  return {
    endProfiling: () => native.endProfiling(),
    async run(feed) {
      const inputs = native.inputNames.map((name) => {
        if (!feed[name]) throw new RuntimeFailure(`no value was given for the input "${name}"`);
        return [name, new runtime.Tensor(feed[name].type, feed[name].data, feed[name].dims)];
      });
      if (!names.length)
        throw new RuntimeFailure('none of its outputs is a numeric tensor, or is made from one in the main graph');
      const outputs = await native.run(Object.fromEntries(inputs), names, { logSeverityLevel: 4 }).catch(fail);
      const entries = names.map((name) => {
        const { type, dims, data } = outputs[name];
        const { buffer, byteOffset, byteLength } = data as ArrayBufferView;
        const elements = elementsOf(type as ElementType, new Uint8Array(buffer, byteOffset, byteLength));
        return [name, { type, dims, data: elements }];
      });
      return Object.fromEntries(entries);
    },
  };
}

function fail(error: unknown): never {
  // All that the runtime says when it cannot save the optimized graph.
  if (/serialization failed/.test(reasonOf(error)))
    throw scratchError(new Error('the disk may be full', { cause: error }));
  if (OUT_OF_MEMORY.test(reasonOf(error))) throw outOfMemory(error);
  throw new RuntimeFailure(error);
}

export async function withSession<T>(
  source: Graph,
  options: SessionOptions,
  work: (session: Session) => Promise<T>,
): Promise<T> {
  const runtime = await loadRuntime();
  const graph = measurable(source);
  const use = async (native: InferenceSession): Promise<T> => {
    try {
      return await work(wrap(runtime, native));
    } finally {
      await native.release();
    }
  };
  if (weightBytes(graph) <= MAX_IN_MEMORY_BYTES) {
    return use(await runtime.InferenceSession.create(encodeGraph(graph), nativeOptions(options, false)).catch(fail));
  }
  return withScratchFolder(async (folder) => {
    const path = join(folder, 'model.onnx');
    const { model, data } = encodeWithExternalData(graph, 'model.data');
    await Promise.all([writeFile(path, model), writeFile(join(folder, 'model.data'), data)]).catch((error: unknown) => {
      throw scratchError(error);
    });
    return use(await runtime.InferenceSession.create(path, nativeOptions(options, true)).catch(fail));
  });
}

export function withSessions<T>(
  graphs: readonly Graph[],
  options: SessionOptions,
  work: (sessions: Session[]) => Promise<T>,
): Promise<T> {
  const [first, ...rest] = graphs;
  if (!first) return work([]);
  return withSession(first, options, (session) => withSessions(rest, options, (others) => work([session, ...others])));
}

/** Runs work on a model of the user's, where a failure of the runtime is that model's fault. */
export async function blamingModel<T>(name: string, work: () => Promise<T>): Promise<T> {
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
export function unlessRefused<T>(run: Promise<T>): Promise<T | undefined> {
  return run.catch((error: unknown) => {
    if (error instanceof RuntimeFailure) return undefined;
    throw error;
  });
}

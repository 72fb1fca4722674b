/**
 * Runs a graph that does not fit in memory, such as the backward pass of a large model.
 *
 * The graph is split into *segments*: ranges of consecutive nodes, which sections.ts calls sections. Only one is loaded
 * at a time, so every inference loads them all again. Tensors that a later segment needs wait in memory, or on disk
 * once they exceed a size limit.
 */

import { join } from 'node:path';
import { readRange, withScratchFolder, writeScratchFile } from '../../common/files.js';
import { sum } from '../../common/math.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { bytesOf, elementsFromBytes, type TensorData } from '../../ir/graph/tensor.js';
import { prepareForSession } from './prepare-for-session.js';
import { splitIntoSections } from './sections.js';
import { type NamedTensors, type Runner, withSession } from './session.js';

/** The memory limits of a segmented run. */
export interface SegmentLimits {
  /** The size of weights and activations at which a segment ends. */
  segmentBytes: number;
  /** The most memory for the tensors that wait for a later segment. A tensor that does not fit is written to disk. */
  maxPendingBytes: number;
}

const MIB = 2 ** 20;
const DEFAULT_LIMITS: SegmentLimits = { segmentBytes: 512 * MIB, maxPendingBytes: 1024 * MIB };

/** The tensors that one segment has produced and a later one needs, by name. */
class PendingTensors {
  readonly #tensors = new Map<string, { bytesInMemory: number; load(): TensorData }>();
  #fileCount = 0;

  constructor(
    /** The temporary folder for the tensors that do not fit in memory. */
    private readonly folder: string,
    private readonly maxBytesInMemory: number,
  ) {}

  put(name: string, tensor: TensorData): void {
    const { type, dims, data } = tensor;
    const { byteLength } = data;
    const usedBytes = sum([...this.#tensors.values()].map(({ bytesInMemory }) => bytesInMemory));
    if (usedBytes + byteLength <= this.maxBytesInMemory) {
      this.#tensors.set(name, { bytesInMemory: byteLength, load: () => tensor });
      return;
    }
    const path = join(this.folder, String(this.#fileCount++));
    writeScratchFile(path, bytesOf(data));
    this.#tensors.set(name, {
      bytesInMemory: 0,
      load: () => ({ type, dims, data: elementsFromBytes(type, readRange(path, 0, byteLength)) }),
    });
  }

  /** Returns those of the named tensors that are stored here. */
  get(names: readonly string[]): NamedTensors {
    return Object.fromEntries(
      names.flatMap((name) => {
        const tensor = this.#tensors.get(name);
        return tensor ? [[name, tensor.load()]] : [];
      }),
    );
  }

  keepOnly(names: ReadonlySet<string>): void {
    for (const name of this.#tensors.keys()) if (!names.has(name)) this.#tensors.delete(name);
  }
}

const listNames = (values: readonly Value[]): string[] => values.map(({ name }) => name);

/**
 * Creates a runner that executes a graph one segment at a time. It holds no session between runs, so it needs no
 * closing.
 *
 * @param orderNodes Returns the topological order in which the nodes are assigned to segments.
 */
export function createSegmentedRunner(
  source: Graph,
  orderNodes: (graph: Graph) => Node[],
  { segmentBytes, maxPendingBytes: pendingBytes } = DEFAULT_LIMITS,
): Runner {
  const graph = prepareForSession(source).clone();
  const segments = splitIntoSections(graph, orderNodes(graph), segmentBytes).filter(({ outputs }) => outputs.length);
  const outputNames = listNames(graph.outputs);
  const run = async (runInputs: NamedTensors, folder: string): Promise<NamedTensors> => {
    const pending = new PendingTensors(folder, pendingBytes);
    for (const [index, segment] of segments.entries()) {
      const inputs = { ...runInputs, ...pending.get(listNames(segment.inputs)) };
      const results = await withSession(segment, { skipPrepacking: true, releaseMemory: true }, (session) =>
        session.run(inputs),
      );
      const laterInputs = segments.slice(index + 1).flatMap((later) => listNames(later.inputs));
      pending.keepOnly(new Set([...outputNames, ...laterInputs]));
      for (const [name, tensor] of Object.entries(results)) pending.put(name, tensor);
    }
    return pending.get(outputNames);
  };
  return { run: (runInputs) => withScratchFolder((folder) => run(runInputs, folder)) };
}

import { join } from 'node:path';
import { readRange, withScratchFolder, writeScratchFile } from '../../common/files.js';
import { sum } from '../../common/math.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { bytesOf, elementsFromBytes, type TensorData } from '../../ir/graph/tensor.js';
import { prepareForSession } from './prepare-for-session.js';
import { splitIntoSections } from './sections.js';
import { type Feed, type Session, withSession } from './session.js';

export interface SegmentLimits {
  /** The weights and results of one segment. */
  segmentBytes: number;
  /** The tensors that wait in memory for a later segment. More than that wait on the disk. */
  pendingBytes: number;
}

const USUAL: SegmentLimits = { segmentBytes: 2 ** 29, pendingBytes: 2 ** 30 };

/** Tensors on their way from one segment to another. */
class Waiting {
  readonly #tensors = new Map<string, { inMemory: number; load(): TensorData }>();
  #count = 0;

  constructor(
    private readonly folder: string,
    private readonly room: number,
  ) {}

  put(name: string, tensor: TensorData): void {
    const { type, dims, data } = tensor;
    const { byteLength } = data;
    if (sum([...this.#tensors.values()].map(({ inMemory }) => inMemory)) + byteLength <= this.room) {
      this.#tensors.set(name, { inMemory: byteLength, load: () => tensor });
      return;
    }
    const path = join(this.folder, String(this.#count++));
    writeScratchFile(path, bytesOf(data));
    this.#tensors.set(name, {
      inMemory: 0,
      load: () => ({ type, dims, data: elementsFromBytes(type, readRange(path, 0, byteLength)) }),
    });
  }

  get(names: readonly string[]): Feed {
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

const namesOf = (values: readonly Value[]): string[] => values.map(({ name }) => name);

/** Runs a graph that is too large to hold at once. Only one segment of it is loaded at a time, for each run anew. */
export function createSegmentedRunner(
  source: Graph,
  orderOf: (graph: Graph) => Node[],
  { segmentBytes, pendingBytes: waitingBytes } = USUAL,
): Pick<Session, 'run'> {
  const graph = prepareForSession(source).clone();
  const segments = splitIntoSections(graph, orderOf(graph), segmentBytes).filter(({ outputs }) => outputs.length);
  const outputs = namesOf(graph.outputs);
  const run = async (feed: Feed, folder: string): Promise<Feed> => {
    const waiting = new Waiting(folder, waitingBytes);
    for (const [index, segment] of segments.entries()) {
      const inputs = { ...feed, ...waiting.get(namesOf(segment.inputs)) };
      const results = await withSession(segment, { skipPrepacking: true, releaseMemory: true }, (session) =>
        session.run(inputs),
      );
      waiting.keepOnly(new Set([...outputs, ...segments.slice(index + 1).flatMap((later) => namesOf(later.inputs))]));
      for (const [name, tensor] of Object.entries(results)) waiting.put(name, tensor);
    }
    return waiting.get(outputs);
  };
  return { run: (feed) => withScratchFolder((folder) => run(feed, folder)) };
}

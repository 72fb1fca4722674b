import { join, relative } from 'node:path';
import { filesIn, isGraph, isRedundant, type Model, OTHER_WEIGHTS } from './read-folder.js';

const GRAPH_DATA = /(?<=\.onnx)[._]data(_\d+)?$/i;
/** sentence-transformers runs the layers after the graph from folders such as 2_Dense. */
const MODULE = /^[1-9]\d*_[A-Z]/;

interface Noted {
  path: string;
  reason: string;
}

/** Paths count from the folder. */
export interface Contents {
  /** In the order of the model's parts. */
  graphs: string[];
  copied: string[];
  /** The graphs among those. */
  unquantized: Noted[];
  leftOut: Noted[];
}

/** What becomes of each file of a folder. All that a client may load is kept. */
export function contentsOf(folder: string, { parts, setAside, sampleFiles }: Model): Contents {
  const files = filesIn(folder);
  const own = parts.flatMap(({ paths }) => paths.map((path) => relative(folder, path)));
  const reasonToLeave = (path: string): string | undefined => {
    if (sampleFiles?.has(path)) return 'your calibration or evaluation data';
    const graph = path.replace(GRAPH_DATA, '');
    const isReplaced = isRedundant(graph, files) || own.includes(graph);
    if (isGraph(graph))
      return isReplaced && !setAside?.has(join(folder, graph))
        ? 'clients load the quantized graphs instead'
        : undefined;
    return OTHER_WEIGHTS.test(path) && !MODULE.test(path) ? "another framework's weights" : undefined;
  };
  const others = files.filter((path) => !own.includes(path)).map((path) => ({ path, reason: reasonToLeave(path) }));
  const copied = others.flatMap(({ path, reason }) => (reason ? [] : [path]));
  return {
    graphs: parts.map((file) => relative(folder, file.paths[0])),
    copied,
    unquantized: copied.filter(isGraph).map((path) => ({
      path,
      reason:
        setAside?.get(join(folder, path)) ??
        'the samples do not reach it; --precision weights with no samples shrinks it',
    })),
    leftOut: others.flatMap(({ path, reason }) => (reason ? [{ path, reason }] : [])),
  };
}

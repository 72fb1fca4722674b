/** Reads the path of the PyTorch module that a node came from, such as `blocks.0.0.conv_dw`. */

import type { onnx } from 'onnx-proto';

/** A node message with the metadata that IR version 10 added. */
type NodeWithMetadata = onnx.INodeProto & { metadataProps?: onnx.IStringStringEntryProto[] };

/** The metadata key under which PyTorch's dynamo exporter lists the enclosing modules, and then the operation's own name. */
const NAME_SCOPES_KEY = 'pkg.torch.onnx.name_scopes';

/** Returns a node's module path, or undefined if its exporter recorded none or the node is outside every submodule. */
export function readModulePath({ opType, input, metadataProps }: NodeWithMetadata): string | undefined {
  // The value is the text of a Python list: "['', 'blocks', 'blocks.0', 'conv2d']".
  const scopeList = metadataProps?.find(({ key }) => key === NAME_SCOPES_KEY)?.value;
  if (!scopeList) return undefined;
  // A Conv into which the exporter folded a BatchNorm has the BatchNorm's scopes, but its own weight's name.
  const weightOwner = opType?.startsWith('Conv') ? /^(.+)\.weight$/.exec(input?.[1] ?? '')?.[1] : undefined;
  return weightOwner ?? ([...scopeList.matchAll(/'([^']*)'/g)].at(-2)?.[1] || undefined);
}

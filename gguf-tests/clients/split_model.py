"""Splits a model into files of at most 12 tensors. Usage: split_model.py MODEL OUT.gguf"""

import sys

from gguf import GGUFReader, GGUFWriter

reader = GGUFReader(sys.argv[1])
architecture = reader.fields["general.architecture"].contents()
writer = GGUFWriter(sys.argv[2], architecture, split_max_tensors=12)
for name, field in reader.fields.items():
    if not name.startswith("GGUF.") and name != "general.architecture":
        writer.add_key_value(name, field.contents(), *field.types)
for tensor in reader.tensors:
    writer.add_tensor(tensor.name, tensor.data)
writer.write_header_to_file()
writer.write_kv_data_to_file()
writer.write_tensors_to_file()
writer.close()

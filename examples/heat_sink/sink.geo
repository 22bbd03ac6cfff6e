// A heat sink with three fins, in metres. To mesh it again: gmsh -3 sink.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.04, 0.03, 0.005};
For k In {0:2}
  Box(2 + k) = {0.018 * k, 0, 0.005, 0.004, 0.03, 0.02};
EndFor
BooleanUnion(5) = { Volume{1}; Delete; }{ Volume{2:4}; Delete; };
Rectangle(100) = {0.005, 0.01, 0, 0.01, 0.01};
BooleanFragments{ Volume{5}; Delete; }{ Surface{100}; Delete; }

chip() = Surface In BoundingBox{0.004, 0.009, -0.001, 0.016, 0.021, 0.001};
air() = Surface{:};
air() -= Surface In BoundingBox{-0.001, -0.001, -0.001, 0.041, 0.031, 0.001};
Physical Surface("chip") = {chip()};
Physical Surface("air") = {air()};
Physical Volume("metal") = Volume{:};
Mesh.MeshSizeMax = 0.005;
